/* As a library and as a program. `tiny` has no frame, and `sized` one that only the frame pointer can find. */
#include <signal.h>
#include <time.h>
#define CALLED __attribute__((noinline))

volatile long total;

/* With a loop, since the emulator takes interrupts only at jumps. */
CALLED long tiny(long n) {
    while (n--)
        total++;
    return total;
}

CALLED void middle(void) {
    for (int n = 0; n < 1000; n++)
        total = tiny(n);
}

CALLED void relay(void (*function)(void)) {
    function();
    total = 0;
}

CALLED void sized(int size) {
    volatile char *buffer = __builtin_alloca(size);
    for (clock_t end = clock() + CLOCKS_PER_SEC; clock() < end; buffer[total & 1] = 0)
        middle();
}

CALLED void handler(int number) {
    sized(number);
    total = 0;
}

int main(int count, char **words) {
    sized(count + 1);
    signal(SIGUSR1, handler);
    raise(SIGUSR1);
    return total;
}
