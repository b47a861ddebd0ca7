/* Samples the watched processes: CPython's frames are read here, and the native stack is copied for user space.
 * After PyPerf in FBDetect (SOSP 2024), section 4.
 *
 * The file includes nothing, and knows no loader and no version of the kernel or of CPython. A loader defines
 * DECLARE_MAP(name), MAP(name) and PROGRAM(section); `abi.py` supplies the other capitals and mirrors the structs.
 */

typedef unsigned char byte;
typedef unsigned int half;
typedef unsigned long long word;

#define INLINE static inline __attribute__((always_inline))

#define PID_LEVELS 8       /* nested PID namespaces searched for our own */
#define THREAD_STEPS 1024  /* thread states searched for the running one */
#define FRAMES_PER_ROUND 24
#define ROUNDS 32          /* the kernel's limit on tail calls */
#define STACK_CHUNK 512    /* divides a page, so that a chunk is readable wholly or not at all */
#define RED_ZONE 128       /* an epilogue's unwind rules still point at registers that it has popped */
#define URGENT_SAMPLES 32  /* of a new program, each of which wakes user space to look for an interpreter */

enum { REG_BP = 4, REG_IP = 16, REG_SP = 19, REG_COUNT = 21 }; /* struct pt_regs on x86-64 */
enum { WAKE_LATER = 1, WAKE_NOW = 2 };                         /* BPF_RB_NO_WAKEUP, BPF_RB_FORCE_WAKEUP */

/* The kernel's helpers, by their fixed numbers. */
static void *(*map_lookup)(void *map, const void *key) = (void *)1;
static long (*map_update)(void *map, const void *key, const void *value, word flags) = (void *)2;
static long (*map_delete)(void *map, const void *key) = (void *)3;
static word (*monotonic_ns)(void) = (void *)5;
static long (*jump_to)(void *context, void *map, half index) = (void *)12;
static word (*current_task)(void) = (void *)35;
static long (*read_user)(void *to, half size, word from) = (void *)112;
static long (*read_kernel)(void *to, half size, word from) = (void *)113;
static long (*ring_output)(void *map, void *data, word size, word flags) = (void *)130;
static word (*ring_query)(void *map, word what) = (void *)134;
static void *(*current_typed_task)(void) = (void *)158;
static word (*user_registers)(void *task) = (void *)175;

struct settings {
    half namespace_inode, launching_thread;
    half task_leader, task_pid, task_signal, task_exec_id, task_thread_pointer;
    half pid_level, pid_numbers, namespace_inum, signal_live;
};

struct layout { /* byte offsets; -1 where this version has no such field */
    int runtime_interpreters, interpreter_next, interpreter_threads;
    int thread_next, thread_id, thread_frame, cframe_frame, cframe_previous;
    int frame_code, frame_previous, frame_owner, entry_owner;
    int object_type, code_name, code_file, code_first_line;
    int text_length, text_state, text_ascii_data, text_compact_data;
};

struct process {
    word exec_id;            /* the kernel's count of execs, for which the rest holds */
    word runtime, code_type; /* _PyRuntime and PyCode_Type; 0 until user space has found an interpreter */
    half launching, samples, owner, unused; /* the owner is a number that user space chose, and forks inherit */
    struct layout layout;
};

struct frame {
    word name, file; /* fingerprints of texts; 0 if unreadable */
    word entry;      /* on the first frame that a call of the interpreter's loop ran: an address in that C frame */
};

struct sample { /* followed by the frames, innermost first, and the copy of the stack */
    half kind, pid;
    word time_ns, exec_id, ip, sp, bp, stack_start;
    half stack_size, frame_count, flags, owner;
};

struct text {
    half kind, width;
    word fingerprint;
    word data[MAX_TEXT / 8 + 1];
};

struct notice {
    half kind, pid, parent;
};

struct scratch { /* one for each CPU: the BPF stack is too small, and does not outlive a tail call */
    word frame, cframe, outer_frame, rounds, urgent;
    word name_address, name, file_address, file; /* the last ones read, as neighbouring frames repeat them */
    struct process process;
    struct text text;
    struct sample sample;
    byte body[MAX_FRAMES * sizeof(struct frame) + MAX_STACK];
};

DECLARE_MAP(settings_map)
DECLARE_MAP(processes)
DECLARE_MAP(scratches)
DECLARE_MAP(sent_texts)
DECLARE_MAP(losses)
DECLARE_MAP(walkers)
DECLARE_MAP(ring)

INLINE void *item(void *map, half key) { return map_lookup(map, &key); }

INLINE void count_loss(half reason) {
    word *total = item(MAP(losses), reason);
    if (total)
        __sync_fetch_and_add(total, 1);
}

/* A failed read gives 0. */
INLINE word user_word(word address) { word value; read_user(&value, 8, address); return value; }
INLINE half user_half(word address) { half value; read_user(&value, 4, address); return value; }
INLINE word kernel_word(word address) { word value; read_kernel(&value, 8, address); return value; }
INLINE half kernel_half(word address) { half value; read_kernel(&value, 4, address); return value; }

/* A task's id as perfsift's own PID namespace shows it, or 0. */
INLINE half thread_id(struct settings *settings, word task) {
    word pid = kernel_word(task + settings->task_pid);
    half deepest = kernel_half(pid + settings->pid_level);
    for (half level = 0; level < PID_LEVELS && level <= deepest; level++) {
        word number = pid + settings->pid_numbers + 16 * level; /* struct upid: the id, then its namespace */
        if (kernel_half(kernel_word(number + 8) + settings->namespace_inum) == settings->namespace_inode)
            return kernel_half(number);
    }
    return 0;
}

INLINE half process_id(struct settings *settings, word task) {
    return thread_id(settings, kernel_word(task + settings->task_leader));
}

/* Hashes a str, and sends it the first time. Addresses would not do: they are reused, and they end with the process. */
INLINE word fingerprint(struct scratch *s, word object) {
    struct layout *layout = &s->process.layout;
    half state = user_half(object + layout->text_state); /* 2 bits unused here, 3 of width, compact, ASCII */
    half width = state >> 2 & 7;
    word size = user_word(object + layout->text_length) * width;
    word data = object + (state & 64 ? layout->text_ascii_data : layout->text_compact_data);
    if (!(state & 32) || !width || width & (width - 1))
        return 0;
    if (size > MAX_TEXT) { /* the end of a name or a path says the most */
        data += size - MAX_TEXT;
        size = MAX_TEXT;
    }
    asm volatile("" : "+r"(size)); /* or the verifier sees the bound on a copy of the register that is used */
    if (size > MAX_TEXT)
        return 0;
    s->text.data[size / 8] = 0;
    if (read_user(s->text.data, size, data))
        return 0;
    word hash = size << 8 | width;
    for (word i = 0; i < MAX_TEXT / 8 && i * 8 < size; i++) {
        hash = (hash ^ s->text.data[i]) * 0x9e3779b97f4a7c15ULL;
        hash ^= hash >> 32;
    }
    s->text.fingerprint = hash | 1;
    if (!map_lookup(MAP(sent_texts), &s->text.fingerprint)) {
        s->text.kind = KIND_TEXT;
        s->text.width = width;
        if (!ring_output(MAP(ring), &s->text, __builtin_offsetof(struct text, data) + size, WAKE_LATER))
            map_update(MAP(sent_texts), &s->text.fingerprint, &s->text.kind, 0);
    }
    return s->text.fingerprint;
}

/* Finds the running thread's innermost frame by its thread pointer, which is pthread_self(): the GIL plays no part. */
INLINE void find_frame(struct scratch *s, word thread_pointer) {
    struct layout *layout = &s->process.layout;
    word interpreter = user_word(s->process.runtime + layout->runtime_interpreters), thread = 0;
    for (int step = 0; step < THREAD_STEPS; step++) {
        if (!thread) {
            if (!interpreter)
                return;
            thread = user_word(interpreter + layout->interpreter_threads);
            interpreter = user_word(interpreter + layout->interpreter_next);
            continue;
        }
        if (user_word(thread + layout->thread_id) == thread_pointer) {
            s->cframe = user_word(thread + layout->thread_frame);
            s->frame = layout->cframe_frame < 0 ? s->cframe : user_word(s->cframe + layout->cframe_frame);
            if (s->frame) /* a thread also has idle states: for other interpreters, and for threads that it starts */
                return;
        }
        thread = user_word(thread + layout->thread_next);
    }
    s->sample.flags |= FLAG_TOO_MANY_THREADS;
}

INLINE void find_outer_frame(struct scratch *s) {
    struct layout *layout = &s->process.layout;
    s->outer_frame = user_word(user_word(s->cframe + layout->cframe_previous) + layout->cframe_frame);
}

INLINE struct frame *frame_at(struct scratch *s, word index) {
    asm volatile("" : "+r"(index));
    return index < MAX_FRAMES ? (struct frame *)s->body + index : 0;
}

/* Records `s->frame` and moves to its caller. Returns the flag of what went wrong, or 0. */
INLINE half take_frame(struct scratch *s) {
    struct layout *layout = &s->process.layout;
    word frame = s->frame, entry = 0;
    if (read_user(&s->frame, 8, frame + layout->frame_previous))
        return FLAG_BROKEN;
    if (layout->entry_owner >= 0 && (byte)user_half(frame + layout->frame_owner) == layout->entry_owner) {
        entry = frame; /* from 3.12, each call of the loop puts a marker frame on the C stack */
    } else {
        word code = user_word(frame + layout->frame_code);
        if (user_word(code + layout->object_type) != s->process.code_type)
            return FLAG_BROKEN;
        word name = user_word(code + layout->code_name), file = user_word(code + layout->code_file);
        if (name != file || user_half(code + layout->code_first_line)) { /* or it is 3.13's shim under __init__ */
            if (s->sample.frame_count >= MAX_FRAMES)
                return FLAG_TOO_DEEP;
            if (name != s->name_address)
                s->name = fingerprint(s, s->name_address = name);
            if (file != s->file_address)
                s->file = fingerprint(s, s->file_address = file);
            struct frame *taken = frame_at(s, s->sample.frame_count++);
            if (taken)
                *taken = (struct frame){s->name, s->file, 0};
        }
        if (layout->cframe_previous >= 0 && s->frame == s->outer_frame) { /* before that, a _PyCFrame */
            entry = s->cframe;
            s->cframe = user_word(s->cframe + layout->cframe_previous);
            find_outer_frame(s);
        }
    }
    if (!entry)
        return s->frame ? 0 : FLAG_BROKEN; /* a whole stack ends at an entry */
    struct frame *last = frame_at(s, (word)s->sample.frame_count - 1);
    if (last && !last->entry)
        last->entry = entry;
    return 0;
}

/* Copies the native stack as far as the outermost Python frame, and sends the sample. */
INLINE int finish(struct scratch *s) {
    struct frame *outermost = frame_at(s, (word)s->sample.frame_count - 1);
    word end = outermost && outermost->entry ? outermost->entry : ~0ULL;
    word used = s->sample.frame_count, copied;
    asm volatile("" : "+r"(used));
    if (used > MAX_FRAMES)
        return 0;
    used *= sizeof(struct frame);
    word start = (s->sample.sp - RED_ZONE) & -(word)STACK_CHUNK;
    for (copied = 0; copied < MAX_STACK && start + copied < end; copied += STACK_CHUNK)
        if (read_user(s->body + used + copied, STACK_CHUNK, start + copied) && copied) /* the red zone may be absent */
            break;
    s->sample.stack_start = start;
    s->sample.stack_size = copied;
    word size = used + *(volatile half *)&s->sample.stack_size;
    asm volatile("" : "+r"(size));
    if (size > sizeof(s->body))
        return 0;
    word wake = s->urgent || ring_query(MAP(ring), 0) > RING_SIZE / 4 ? WAKE_NOW : WAKE_LATER;
    if (ring_output(MAP(ring), &s->sample, sizeof(struct sample) + size, wake))
        count_loss(LOSS_BUFFER_FULL);
    return 0;
}

/* Calls itself in rounds, as the verifier would take seconds over one long loop. */
PROGRAM("perf_event") int walk_python(void *context) {
    struct scratch *s = item(MAP(scratches), 0);
    if (!s)
        return 0;
    half fault = 0;
    for (int i = 0; i < FRAMES_PER_ROUND && s->frame && !fault; i++)
        fault = take_frame(s);
    if (s->frame && !fault) {
        if (++s->rounds < ROUNDS)
            jump_to(context, MAP(walkers), 0);
        fault = FLAG_TOO_DEEP;
    }
    s->sample.flags |= fault;
    return finish(s);
}

PROGRAM("perf_event") int on_clock(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    struct scratch *s = item(MAP(scratches), 0);
    if (!settings || !s)
        return 0;
    word task = current_task();
    half pid = process_id(settings, task);
    struct process *process = item(MAP(processes), pid);
    if (!process)
        return 0;
    word exec_id = kernel_word(task + settings->task_exec_id);
    if (process->exec_id != exec_id) {
        process->runtime = process->launching = process->samples = 0;
        process->exec_id = exec_id;
    }
    if (process->launching) /* still a copy of perfsift */
        return 0;
    s->process = *process;
    s->urgent = !process->runtime && process->samples < URGENT_SAMPLES;
    process->samples += s->urgent;

    word registers[REG_COUNT]; /* those of user mode, also during a system call */
    if (read_kernel(registers, sizeof(registers), user_registers(current_typed_task()))) {
        count_loss(LOSS_KERNEL_ERROR);
        return 0;
    }
    s->sample = (struct sample){KIND_SAMPLE, pid, monotonic_ns(), exec_id,
                                registers[REG_IP], registers[REG_SP], registers[REG_BP], .owner = process->owner};
    s->frame = s->rounds = s->name_address = s->name = s->file_address = s->file = 0;
    if (s->process.runtime) {
        s->sample.flags = FLAG_INTERPRETER_KNOWN;
        find_frame(s, kernel_word(task + settings->task_thread_pointer));
        if (s->process.layout.cframe_previous >= 0)
            find_outer_frame(s);
    }
    jump_to(context, MAP(walkers), 0);
    count_loss(LOSS_KERNEL_ERROR);
    return 0;
}

PROGRAM("raw_tp/sched_process_fork") int on_fork(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    word parent_task = tasks[0], child_task = tasks[1];
    if (!settings || kernel_word(child_task + settings->task_leader) != child_task) /* a thread */
        return 0;
    struct notice notice = {KIND_FORK, thread_id(settings, child_task), process_id(settings, parent_task)};
    struct process launched = {kernel_word(child_task + settings->task_exec_id), .launching = 1};
    struct process *child = item(MAP(processes), notice.parent);
    if (settings->launching_thread && settings->launching_thread == thread_id(settings, parent_task))
        child = &launched;
    if (!child || !notice.pid)
        return 0;
    if (map_update(MAP(processes), &notice.pid, child, 0))
        count_loss(LOSS_TOO_MANY_PROCESSES);
    else
        ring_output(MAP(ring), &notice, sizeof(notice), WAKE_LATER);
    return 0;
}

PROGRAM("raw_tp/sched_process_exit") int on_exit(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    word task = tasks[0];
    if (!settings || kernel_half(kernel_word(task + settings->task_signal) + settings->signal_live))
        return 0; /* other threads live on */
    struct notice notice = {KIND_EXIT, process_id(settings, task), 0};
    if (!map_delete(MAP(processes), &notice.pid))
        ring_output(MAP(ring), &notice, sizeof(notice), WAKE_LATER);
    return 0;
}
