/* The kernel's helpers, and ways to read memory and to pass a sample on. */

#define PID_LEVELS 8 /* nested PID namespaces searched for our own */
#define FIRST_PID_NAMESPACE 0xEFFFFFFC /* its inode, which is fixed */
#define PAGE_BYTES 4096
#define MAX_JUMPS 32 /* tail calls that the kernel allows for one sample */

enum { WAKE_LATER = 1, WAKE_NOW = 2 }; /* BPF_RB_NO_WAKEUP, BPF_RB_FORCE_WAKEUP */

/* By their fixed numbers. */
static void *(*map_lookup)(void *map, const void *key) = (void *)1;
static long (*map_update)(void *map, const void *key, const void *value, word flags) = (void *)2;
static long (*map_delete)(void *map, const void *key) = (void *)3;
static word (*monotonic_ns)(void) = (void *)5;
static half (*random_half)(void) = (void *)7;
static half (*current_cpu)(void) = (void *)8;
static long (*jump_to)(void *context, void *map, half index) = (void *)12;
static word (*current_ids)(void) = (void *)14;
static word (*current_task)(void) = (void *)35;
static long (*kernel_stack)(void *context, void *to, half size, word flags) = (void *)67;
static long (*read_user)(void *to, half size, word from) = (void *)112;
static long (*read_kernel)(void *to, half size, word from) = (void *)113;
static long (*read_kernel_text)(void *to, half size, word from) = (void *)115;
static long (*ring_output)(void *map, void *data, word size, word flags) = (void *)130;
static void *(*ring_reserve)(void *map, word size, word flags) = (void *)131;
static void (*ring_submit)(void *data, word flags) = (void *)132;
static word (*ring_query)(void *map, word what) = (void *)134;
static void *(*current_typed_task)(void) = (void *)158;
static word (*user_registers)(void *task) = (void *)175;

/* For an index or a size. Old verifiers follow no bound through a subtraction or a copy of a register, and the
 * compiler would drop a mask that it knows to be idle. */
INLINE word masked(word value, word mask) {
    OPAQUE(value);
    value &= mask;
    OPAQUE(value);
    return value;
}

INLINE void *item(void *map, half key) { return map_lookup(map, &key); }

INLINE struct scratch *own_scratch(void) { return item(MAP(scratches), current_cpu()); }

INLINE void count_loss(half reason) {
    word *total = item(MAP(losses), reason);
    if (total)
        __sync_fetch_and_add(total, 1);
}

INLINE int go_to(void *context, struct scratch *s, half walker) {
    s->jumps++;
    jump_to(context, MAP(walkers), walker);
    count_loss(LOSS_KERNEL_ERROR);
    return 0;
}

INLINE word mix(word hash, word value) {
    hash = (hash ^ value) * 0x9e3779b97f4a7c15ULL;
    return hash ^ hash >> 32;
}

/* A failed read gives 0. */
INLINE word user_word(word address) { word value; read_user(&value, 8, address); return value; }
INLINE half user_half(word address) { half value; read_user(&value, 4, address); return value; }
INLINE word kernel_word(word address) { word value; read_kernel(&value, 8, address); return value; }
INLINE half kernel_half(word address) { half value; read_kernel(&value, 4, address); return value; }

/* The fields of a struct that was copied. */
INLINE word word_field(void *copy, word offset) { return *(word *)((byte *)copy + masked(offset, 0xf8)); }
INLINE half half_field(void *copy, word offset) { return *(half *)((byte *)copy + masked(offset, 0xfc)); }
INLINE byte byte_field(void *copy, word offset) { return *((byte *)copy + masked(offset, 0xff)); }

INLINE int in_window(struct scratch *s, word address, word size) {
    return address >= s->window_start && address + size <= s->window_start + s->window_size;
}

/* Returns whether the memory could be read. A failed read gives zeros. */
INLINE int move_window(struct scratch *s, word start, word size) {
    s->window_start = start;
    s->window_size = size;
    return !read_user(s->window, masked(RELOADED(s->window_size) - 1, WINDOW - 1) + 1, start);
}

/* As much as fits, but not into the next page, which may be absent. */
INLINE int move_window_within_page(struct scratch *s, word start) {
    word size = PAGE_BYTES - start % PAGE_BYTES;
    return move_window(s, start, size < WINDOW ? size : WINDOW);
}

INLINE byte *window_at(struct scratch *s, word address) {
    return s->window + masked(address - s->window_start, WINDOW - 1);
}

/* A task's id as perfsift's own PID namespace shows it, or 0. */
INLINE half thread_id(struct settings *settings, word task) {
    word pid = kernel_word(task + settings->task_pid);
    half deepest = kernel_half(pid + settings->pid_level);
#pragma unroll /* Linux 6.1 takes it for an endless loop */
    for (half level = 0; level < PID_LEVELS; level++) {
        word number = pid + settings->pid_numbers + 16 * level; /* struct upid: the id, then its namespace */
        if (level > deepest)
            break;
        if (kernel_half(kernel_word(number + 8) + settings->namespace_inum) == settings->namespace_inode)
            return kernel_half(number);
    }
    return 0;
}

INLINE half process_id(struct settings *settings, word task) {
    return thread_id(settings, kernel_word(task + settings->task_leader));
}
