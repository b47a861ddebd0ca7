/* Samples the watched processes: `on_clock`, `on_fault` or `on_return` starts a sample, the walkers fill it, and
 * `send_sample` hands it over.
 *
 * The program includes no system header, and knows no loader, no processor and no version of the kernel. A loader
 * defines DECLARE_MAP(name), MAP(name) and PROGRAM(section); `abi.py` supplies the other capitals.
 *
 * It is written for the verifier of Linux 6.1, and for BCC 0.26, which can load no calls of functions. So all is
 * inlined, loops go in rounds of tail calls, and what a loop carries along lives in the scratch, where the verifier
 * does not follow it.
 */

typedef unsigned char byte;
typedef unsigned int half;
typedef unsigned long long word;

#define INLINE static inline __attribute__((always_inline))
#define OPAQUE(value) asm volatile("" : "+r"(value)) /* or the verifier sees a bound on a copy of the register */
#define RELOADED(field) (*(volatile __typeof__(field) *)&(field)) /* the verifier then follows one case, not each */

#include "parts/records.h"
#include "parts/basics.h"
#include "parts/native.h"
#include "parts/python.h"
#include "parts/lines.h"
#include "parts/interpreter.h"
#include "parts/lifecycle.h"
#include "parts/starting.h"
#include "parts/waits.h"
#include "parts/faults.h"

#define RED_ZONE 128         /* an epilogue's unwind rules still point at registers that it has popped */
#define NEWS_EVERY 250000000 /* nanoseconds between wake-ups for new code, whose files may go with its container */

PROGRAM("perf_event") int on_clock(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    if (!settings)
        return 0;
    half pid = running_process(settings);
    struct process *process = item(MAP(processes), pid);
    if (!process)
        return 0;
    struct scratch *s = begin_sample(settings, process, pid, TYPE_CPU);
    return s ? walk_stack(context, settings, process, s) : 0;
}

/* Appends what user space needs to finish the native walk. Returns its size. */
INLINE word add_rest(struct scratch *s, byte *to, word ring_used) {
    struct walk *walk = &s->walk;
    word last = walk->entry_count ? walk->entries[masked(walk->entry_count - 1, MAX_FRAMES - 1)] : 0;
    word end = last && walk->entry_count == walk->marks_wanted ? last + 16 : ~0ULL;
    walk->stack_start = (walk->sp - RED_ZONE) & -(word)PAGE_BYTES;
    word size = __builtin_offsetof(struct walk, entries) + 8 * (masked(walk->entry_count - 1, MAX_FRAMES - 1) + 1);
    if (!walk->entry_count)
        size = __builtin_offsetof(struct walk, entries);
    read_kernel(to, size, (word)walk);
    if (ring_used > RING_SIZE / 4 * 3) /* a reader that has fallen behind then loses native frames, and no samples */
        return size;
    word at = 0;
    for (; at < MAX_STACK && walk->stack_start + at < end; at += PAGE_BYTES)
        if (read_user(to + size + at, PAGE_BYTES, walk->stack_start + at) && at)
            break; /* but not at the first page, as the red zone may be absent */
    return size + at;
}

INLINE word wake_flag(struct settings *settings, struct scratch *s, word ring_used) {
    if (!s->has_news || s->sample.head.time_ns - settings->woken_ns < NEWS_EVERY)
        return ring_used > RING_SIZE / 4 ? WAKE_NOW : WAKE_LATER;
    s->has_news = 0;
    settings->woken_ns = s->sample.head.time_ns;
    return WAKE_NOW;
}

PROGRAM("perf_event") int send_sample(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    struct scratch *s = own_scratch();
    if (!settings || !s)
        return 0;
    struct sample *sample = &s->sample;
    if (sample->python_count && sample->type == TYPE_CPU)
        add_line(s);
    word used = ((word)sample->python_count + sample->native_count) * 8;
    OPAQUE(used);
    if (used > (2 * MAX_FRAMES + MAX_NATIVE_FRAMES) * 8)
        return 0;
    if (s->kernel_frames) {
        long size = kernel_stack(context, s->body + used, MAX_KERNEL_FRAMES * 8, 0);
        sample->kernel_size = size > 0 ? size : 0;
    }
    used += RELOADED(sample->kernel_size);
    OPAQUE(used);
    if (used > sizeof(s->body) - sizeof(struct walk) - MAX_STACK)
        return 0;
    word ring_used = ring_query(MAP(ring), 0);
    if (sample->flags & FLAG_UNFINISHED)
        used += add_rest(s, s->body + used, ring_used);
    OPAQUE(used);
    if (used <= sizeof(s->body) && ring_output(MAP(ring), sample, sizeof(*sample) + used, wake_flag(settings, s, ring_used)))
        count_loss(LOSS_BUFFER_FULL);
    return 0;
}
