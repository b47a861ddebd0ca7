/* Samples the watched processes. After PyPerf in FBDetect (SOSP 2024), section 4.
 *
 * CPython's frames are read here. Native frames are unwound here as far as user space has taught the rules; from the
 * first instruction without one, the stack is copied, and user space unwinds the rest and teaches what was missing.
 *
 * The file includes nothing, and knows no loader and no version of the kernel or of CPython. A loader defines
 * DECLARE_MAP(name), MAP(name) and PROGRAM(section); `abi.py` supplies the other capitals and mirrors the structs.
 */

typedef unsigned char byte;
typedef unsigned int half;
typedef unsigned long long word;

#define INLINE static inline __attribute__((always_inline))
#define OPAQUE(value) asm volatile("" : "+r"(value)) /* or the verifier sees a bound on a copy of the register */

#define PID_LEVELS 8         /* nested PID namespaces searched for our own */
#define THREAD_STEPS 1024    /* thread states searched for the running one */
#define THREAD_SLOTS 512     /* those that were found, remembered on each CPU */
#define CODE_SLOTS 4096      /* likewise code objects */
#define CODE_LIFE_BITS 34    /* which are forgotten every 17 s, in case user space has asked for one again */
#define PYTHON_PER_ROUND 24  /* the kernel allows 32 tail calls: these rounds, those of the native walk, and one more */
#define PYTHON_ROUNDS 23
#define NATIVE_PER_ROUND (MAX_NATIVE_FRAMES / 8)
#define PAGE_BYTES 4096
#define WINDOW 1024          /* a read costs 100 ns whatever its size, so neighbouring frames are read at once */
#define TEXT_HEAD 128        /* room for the header of a str */
#define SHORT_TEXT 96        /* is read with its header */
#define RED_ZONE 128         /* an epilogue's unwind rules still point at registers that it has popped */
#define URGENT_SAMPLES 32    /* of a new program, each of which wakes user space to look for an interpreter */
#define NEWS_EVERY 50000000  /* nanoseconds between wake-ups for new code, whose files go when its process does */

enum { REG_BP = 4, REG_IP = 16, REG_SP = 19, REG_COUNT = 21 }; /* struct pt_regs on x86-64 */
enum { WAKE_LATER = 1, WAKE_NOW = 2 };                         /* BPF_RB_NO_WAKEUP, BPF_RB_FORCE_WAKEUP */

/* The kernel's helpers, by their fixed numbers. */
static void *(*map_lookup)(void *map, const void *key) = (void *)1;
static long (*map_update)(void *map, const void *key, const void *value, word flags) = (void *)2;
static long (*map_delete)(void *map, const void *key) = (void *)3;
static word (*monotonic_ns)(void) = (void *)5;
static half (*current_cpu)(void) = (void *)8;
static long (*jump_to)(void *context, void *map, half index) = (void *)12;
static word (*current_task)(void) = (void *)35;
static long (*kernel_stack)(void *context, void *to, half size, word flags) = (void *)67;
static long (*read_user)(void *to, half size, word from) = (void *)112;
static long (*read_kernel)(void *to, half size, word from) = (void *)113;
static long (*ring_output)(void *map, void *data, word size, word flags) = (void *)130;
static word (*ring_query)(void *map, word what) = (void *)134;
static void *(*current_typed_task)(void) = (void *)158;
static word (*user_registers)(void *task) = (void *)175;

struct settings {
    half namespace_inode, launching_thread, kernel_frames;
    half task_leader, task_pid, task_signal, task_exec_id, task_thread_pointer;
    half pid_level, pid_numbers, namespace_inum, signal_live;
};

struct layout { /* byte offsets; -1 where this version has no such field */
    int runtime_interpreters, interpreter_next, interpreter_threads;
    int thread_next, thread_id, thread_frame, cframe_frame, cframe_previous;
    int frame_code, frame_previous, frame_owner, entry_owner;
    int object_type, code_name, code_file, code_first_line;
    int text_length, text_state, text_width_bit, text_ascii_data, text_compact_data;
};

struct process {
    half owner, samples;     /* the owner is a number that user space chose, and forks inherit */
    word exec_id, launching; /* the kernel's count of execs, for which the rest holds */
    word space;              /* stands for the files that are mapped, and where; 0 until user space has looked */
    word runtime, code_type; /* _PyRuntime and PyCode_Type; 0 until user space has found an interpreter */
    struct layout layout;
};

struct rule { /* how to get from an instruction to its function's caller */
    int end_offset; /* a frame ends just above its return address */
    short saved_bp; /* from that end */
    byte step, function; /* a place in the block that stands for the whole function */
};

struct block { /* of code */
    byte rule_numbers[1 << BLOCK_BITS];
    struct rule rules[BLOCK_RULES];
};

struct frame {
    word function; /* Python: a fingerprint, or 0 if unreadable. Native: an address in it. */
    word place;    /* Python, if a call of the interpreter's loop began with it: inside that C frame. Native: its end. */
};

struct sample { /* followed by the Python, native and kernel frames, each innermost first, and the copy of the stack */
    half kind, pid;
    word time_ns, exec_id, space;
    half owner, flags;
    word ip, sp, bp, stack_start; /* where the native walk stands */
    half python_count, native_count, kernel_size, stack_size;
};

struct text {
    word address, source, fingerprint; /* the source is where its letters have yet to be read from */
    half size, width;
    byte head[TEXT_HEAD];
    word data[MAX_TEXT / 8 + 1];
};

struct function {
    half kind, first_line;
    word fingerprint;
    struct text name, file; /* the last ones read, as neighbouring frames repeat them */
};

struct notice {
    half kind, pid, parent;
};

struct thread {
    word pid, state;
};

struct known_code {
    word key, fingerprint;
};

struct scratch { /* one for each CPU: the BPF stack is too small, and does not outlive a tail call */
    word frame, cframe, outer_frame, code, code_salt, rounds;
    word python_end, kernel_frames;
    word urgent, has_news, woken_ns;
    word code_object[32];
    word window_start, window_size, last_step;
    byte window[WINDOW + 256];
    struct process process;
    struct function function;
    struct thread threads[THREAD_SLOTS];
    struct known_code codes[CODE_SLOTS];
    struct sample sample;
    byte body[(MAX_FRAMES + MAX_NATIVE_FRAMES) * sizeof(struct frame) + MAX_KERNEL_FRAMES * 8 + MAX_STACK];
};
_Static_assert(sizeof(struct scratch) <= SCRATCH_SIZE, "raise SCRATCH_SIZE");

DECLARE_MAP(settings_map)
DECLARE_MAP(processes)
DECLARE_MAP(scratches)
DECLARE_MAP(sent_functions)
DECLARE_MAP(blocks)
DECLARE_MAP(losses)
DECLARE_MAP(walkers)
DECLARE_MAP(ring)

INLINE void *item(void *map, half key) { return map_lookup(map, &key); }

INLINE void count_loss(half reason) {
    word *total = item(MAP(losses), reason);
    if (total)
        __sync_fetch_and_add(total, 1);
}

INLINE int go_to(void *context, half walker) {
    jump_to(context, MAP(walkers), walker);
    count_loss(LOSS_KERNEL_ERROR);
    return 0;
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

/* The fields of a struct that was copied. */
INLINE word word_field(void *copy, word offset) { return *(word *)((byte *)copy + (offset & 0xf8)); }
INLINE half half_field(void *copy, word offset) { return *(half *)((byte *)copy + (offset & 0xfc)); }
INLINE byte byte_field(void *copy, word offset) { return *((byte *)copy + (offset & 0xff)); }

INLINE int in_window(struct scratch *s, word address, word size) {
    return address >= s->window_start && address + size <= s->window_start + s->window_size;
}

/* Returns whether the memory could be read. */
INLINE int move_window(struct scratch *s, word start, word size) {
    s->window_start = start;
    s->window_size = size;
    size = *(volatile word *)&s->window_size; /* the verifier then follows one case, and not each of the caller's */
    OPAQUE(size);
    return size <= WINDOW && !read_user(s->window, size, start);
}

INLINE byte *window_at(struct scratch *s, word address) { return s->window + (address - s->window_start) % WINDOW; }

INLINE word mix(word hash, word value) {
    hash = (hash ^ value) * 0x9e3779b97f4a7c15ULL;
    return hash ^ hash >> 32;
}

/* Reads and hashes a str. Its address would not do: addresses are reused, and they end with the process. */
INLINE void read_text(struct scratch *s, struct text *text, word object) {
    struct layout *layout = &s->process.layout;
    if (object == text->address)
        return;
    text->address = object;
    text->fingerprint = 0;
    word head_size = layout->text_ascii_data & (TEXT_HEAD - 1);
    byte *head = text->head + (TEXT_HEAD - head_size); /* so that the letters of an ASCII text land in `data` */
    word at_hand = SHORT_TEXT;
    if (read_user(head, head_size + SHORT_TEXT, object)) { /* it may end with its page */
        read_user(head, head_size, object);
        at_hand = 0;
    }
    half state = half_field(head, layout->text_state) >> layout->text_width_bit; /* 3 bits of width, compact, ASCII */
    half width = state & 7;
    word size = word_field(head, layout->text_length) * width;
    word data = object + (state & 16 ? layout->text_ascii_data : layout->text_compact_data);
    if (!(state & 8) || !width || width & (width - 1))
        return;
    text->source = state & 16 && size <= at_hand ? 0 : data + (size > MAX_TEXT ? size - MAX_TEXT : 0);
    if (size > MAX_TEXT) /* the end of a name or a path says the most */
        size = MAX_TEXT;
    text->size = size;
    text->width = width;
    size = *(volatile half *)&text->size; /* the verifier then follows one case, and not each of the above */
    OPAQUE(size);
    if (size > MAX_TEXT)
        return;
    data = *(volatile word *)&text->source;
    if (data && read_user(text->data, size, data))
        return;
    *(word *)((byte *)text->data + size) = 0;
    word hash = size << 8 | *(volatile half *)&text->width;
    for (word i = 0; i < MAX_TEXT / 8 && i * 8 < size; i++)
        hash = mix(hash, text->data[i]);
    text->fingerprint = hash | 1;
}

/* Before 3.11, each frame is a call of the interpreter's loop, and a function's name lacks its class. */
INLINE int is_before_3_11(struct layout *layout) { return (layout->entry_owner & layout->cframe_previous) < 0; }

/* Stands for the code object in the scratch. From 3.12 each has a serial number among the fields that never change. */
INLINE word code_key(struct scratch *s, word code) {
    word key = mix(s->code_salt, code);
#pragma unroll
    for (word offset = 16; offset <= 80; offset += 8)
        key = mix(key, word_field(s->code_object, s->process.layout.code_name - offset));
    return key;
}

INLINE struct known_code *known_code(struct scratch *s, word key) {
    OPAQUE(key);
    return &s->codes[key % CODE_SLOTS];
}

/* Gives `s->function` its fingerprint, and sends it the first time. */
INLINE void identify(struct scratch *s, word code, word name, word file) {
    struct function *function = &s->function;
    word key = s->process.layout.entry_owner >= 0 ? code_key(s, code) : 0;
    struct known_code *known = known_code(s, key);
    if (key && known->key == key) {
        function->fingerprint = known->fingerprint;
        return;
    }
    read_text(s, &function->name, name);
    read_text(s, &function->file, file);
    function->fingerprint = 0;
    if (!function->name.fingerprint || !function->file.fingerprint)
        return;
    function->fingerprint = mix(mix(function->name.fingerprint, function->first_line), function->file.fingerprint) | 1;
    if (!key) { /* the slot then only saves asking the map, which lies further from the CPU */
        known = known_code(s, key = mix(s->code_salt, function->fingerprint));
        if (known->key == key)
            return;
    }
    if (!map_lookup(MAP(sent_functions), &function->fingerprint)) {
        function->kind = KIND_FUNCTION;
        s->has_news = 1;
        if (ring_output(MAP(ring), function, sizeof(*function), WAKE_LATER))
            return;
        map_update(MAP(sent_functions), &function->fingerprint, &function->kind, 0);
    }
    *known = (struct known_code){key, function->fingerprint};
}

/* Takes the innermost frame of a thread state, if that is the running thread's. A thread also has idle states: for
 * other interpreters, and for threads that it starts. */
INLINE int enter_thread(struct scratch *s, word state, word thread_pointer) {
    struct layout *layout = &s->process.layout;
    if (user_word(state + layout->thread_id) != thread_pointer)
        return 0;
    s->cframe = user_word(state + layout->thread_frame);
    s->frame = layout->cframe_frame < 0 ? s->cframe : user_word(s->cframe + layout->cframe_frame);
    return s->frame != 0;
}

/* Finds the running thread by its thread pointer, which is pthread_self(): the GIL plays no part. */
INLINE void find_frame(struct scratch *s, word thread_pointer) {
    struct layout *layout = &s->process.layout;
    word slot = mix(s->sample.pid, thread_pointer);
    OPAQUE(slot);
    struct thread *known = &s->threads[slot % THREAD_SLOTS];
    if (known->pid == s->sample.pid && enter_thread(s, known->state, thread_pointer))
        return;
    word interpreter = user_word(s->process.runtime + layout->runtime_interpreters), state = 0;
    for (int step = 0; step < THREAD_STEPS; step++) {
        if (!state) {
            if (!interpreter)
                return;
            state = user_word(interpreter + layout->interpreter_threads);
            interpreter = user_word(interpreter + layout->interpreter_next);
        } else if (enter_thread(s, state, thread_pointer)) {
            *known = (struct thread){s->sample.pid, state};
            return;
        } else {
            state = user_word(state + layout->thread_next);
        }
    }
    s->sample.flags |= FLAG_TOO_MANY_THREADS;
}

INLINE void find_outer_frame(struct scratch *s) {
    struct layout *layout = &s->process.layout;
    s->outer_frame = user_word(user_word(s->cframe + layout->cframe_previous) + layout->cframe_frame);
}

INLINE struct frame *frame_at(struct scratch *s, word index) {
    OPAQUE(index);
    return index < MAX_FRAMES + MAX_NATIVE_FRAMES ? (struct frame *)s->body + index : 0;
}

/* Records a call of a code object. Returns the flag of what went wrong, or 0. */
INLINE half take_code(struct scratch *s, word code) {
    struct layout *layout = &s->process.layout;
    if (!code || code != s->code) {
        word *copy = s->code_object;
        if (read_user(copy, CODE_SIZE, code) || word_field(copy, layout->object_type) != s->process.code_type)
            return FLAG_BROKEN;
        word name = word_field(copy, layout->code_name), file = word_field(copy, layout->code_file);
        half first_line = half_field(copy, layout->code_first_line);
        if (name == file && !first_line) /* from 3.13, the shim under __init__ */
            return 0;
        s->code = code;
        s->function.first_line = is_before_3_11(layout) ? first_line : 0;
        identify(s, code, name, file);
    }
    if (s->sample.python_count >= MAX_FRAMES)
        return FLAG_TOO_DEEP;
    struct frame *taken = frame_at(s, s->sample.python_count++);
    if (taken)
        *taken = (struct frame){s->function.fingerprint, 0};
    return 0;
}

/* Records `s->frame` and moves to its caller. Returns the flag of what went wrong, or 0. */
INLINE half take_python_frame(struct scratch *s) {
    struct layout *layout = &s->process.layout;
    word frame = s->frame, entry = 0;
    if (!in_window(s, frame, FRAME_SIZE)) { /* from 3.11, a frame mostly lies right after its caller's */
        word before = s->last_step < WINDOW / 2 ? frame % PAGE_BYTES : 0;
        if (before > WINDOW - FRAME_SIZE)
            before = WINDOW - FRAME_SIZE;
        if (!move_window(s, frame - before, before + FRAME_SIZE))
            return FLAG_BROKEN;
    }
    byte *copy = window_at(s, frame);
    s->frame = word_field(copy, layout->frame_previous);
    s->last_step = frame - s->frame;
    if (layout->entry_owner >= 0 && byte_field(copy, layout->frame_owner) >= layout->entry_owner) {
        entry = frame; /* from 3.12, each call of the loop puts a marker frame on the C stack */
    } else {
        half fault = take_code(s, word_field(copy, layout->frame_code) & ~3ULL); /* from 3.14, the low bits are tags */
        if (fault)
            return fault;
        if (layout->cframe_previous >= 0 && s->frame == s->outer_frame) { /* in 3.11, a _PyCFrame */
            entry = s->cframe;
            s->cframe = user_word(s->cframe + layout->cframe_previous);
            find_outer_frame(s);
        }
    }
    if (!entry)
        return s->frame || is_before_3_11(layout) ? 0 : FLAG_BROKEN; /* a whole stack ends at an entry */
    struct frame *last = frame_at(s, (word)s->sample.python_count - 1);
    if (last && !last->place)
        last->place = entry;
    return 0;
}

/* What user space has taught of the 2^bits bytes of code in which the native walk stands. */
INLINE struct block *find_block(struct scratch *s, word bits) {
    word key = s->sample.space ^ (s->sample.ip >> bits << 8 | bits);
    return map_lookup(MAP(blocks), &key);
}

INLINE word stack_word(struct scratch *s, word address) {
    if (!in_window(s, address, 8)) {
        word size = PAGE_BYTES - address % PAGE_BYTES;
        move_window(s, address, size < WINDOW ? size : WINDOW); /* a failed read gives zeros */
    }
    return *(word *)window_at(s, address);
}

/* Records the native frame and moves to its caller, as `unwind.py` does. Returns whether there is one to go on with. */
INLINE int take_native_frame(struct scratch *s) {
    struct sample *sample = &s->sample;
    struct block *block = find_block(s, BLOCK_BITS);
    word within = sample->ip % (1 << BLOCK_BITS);
    word number = block ? block->rule_numbers[within] : BLOCK_RULES;
    OPAQUE(number);
    if (!block || number >= BLOCK_RULES || block->rules[number].step == STEP_SIGNAL) {
        sample->flags |= FLAG_UNFINISHED;
        return 0;
    }
    struct rule *rule = &block->rules[number];
    struct frame *taken = frame_at(s, (word)sample->python_count + sample->native_count++);
    if (!taken)
        return 0;
    word end = (rule->step == STEP_FROM_BP ? sample->bp : sample->sp) + rule->end_offset;
    *taken = (struct frame){sample->ip - within + rule->function, sample->sp};
    if (rule->step == STEP_UNKNOWN || end <= sample->sp)
        return 0;
    taken->place = sample->sp = end;
    if (rule->step == STEP_OUTERMOST) {
        sample->flags |= FLAG_WHOLE;
        return 0;
    }
    if (rule->saved_bp)
        sample->bp = stack_word(s, end + rule->saved_bp);
    sample->ip = stack_word(s, end - 8);
    return sample->ip-- && end <= s->python_end;
}

INLINE word wake_flag(struct scratch *s) {
    if (!s->urgent && !(s->has_news && s->sample.time_ns - s->woken_ns > NEWS_EVERY))
        return ring_query(MAP(ring), 0) > RING_SIZE / 4 ? WAKE_NOW : WAKE_LATER;
    s->has_news = 0;
    s->woken_ns = s->sample.time_ns;
    return WAKE_NOW;
}

PROGRAM("perf_event") int send_sample(void *context) {
    struct scratch *s = item(MAP(scratches), current_cpu());
    if (!s)
        return 0;
    struct sample *sample = &s->sample;
    word used = ((word)sample->python_count + sample->native_count) * sizeof(struct frame);
    OPAQUE(used);
    if (used > (MAX_FRAMES + MAX_NATIVE_FRAMES) * sizeof(struct frame))
        return 0;
    if (s->kernel_frames) {
        long size = kernel_stack(context, s->body + used, MAX_KERNEL_FRAMES * 8, 0);
        sample->kernel_size = size > 0 ? size : 0;
    }
    used += *(volatile half *)&sample->kernel_size;
    OPAQUE(used);
    if (used > sizeof(s->body) - MAX_STACK)
        return 0;
    if (sample->flags & FLAG_UNFINISHED) { /* the copy goes as far as the outermost Python frame */
        if (!find_block(s, AREA_BITS))
            s->has_news = 1;
        sample->stack_start = (sample->sp - RED_ZONE) & -(word)PAGE_BYTES;
        for (word at = 0; at < MAX_STACK && sample->stack_start + at < s->python_end; at += PAGE_BYTES) {
            if (read_user(s->body + used + at, PAGE_BYTES, sample->stack_start + at) && at)
                break; /* but not at the first page, as the red zone may be absent */
            sample->stack_size = at + PAGE_BYTES;
        }
    }
    used += *(volatile half *)&sample->stack_size;
    OPAQUE(used);
    if (used <= sizeof(s->body) && ring_output(MAP(ring), sample, sizeof(*sample) + used, wake_flag(s)))
        count_loss(LOSS_BUFFER_FULL);
    return 0;
}

/* The walkers call themselves in rounds, as the verifier would take seconds over one long loop. */
PROGRAM("perf_event") int walk_native(void *context) {
    struct scratch *s = item(MAP(scratches), current_cpu());
    if (!s)
        return 0;
    for (int i = 0; i < NATIVE_PER_ROUND; i++)
        if (!take_native_frame(s))
            return go_to(context, WALKER_SEND_SAMPLE);
    return go_to(context, s->sample.native_count < MAX_NATIVE_FRAMES ? WALKER_WALK_NATIVE : WALKER_SEND_SAMPLE);
}

PROGRAM("perf_event") int walk_python(void *context) {
    struct scratch *s = item(MAP(scratches), current_cpu());
    if (!s)
        return 0;
    half fault = 0;
    for (int i = 0; i < PYTHON_PER_ROUND && s->frame && !fault; i++)
        fault = take_python_frame(s);
    if (s->frame && !fault) {
        if (++s->rounds < PYTHON_ROUNDS)
            return go_to(context, WALKER_WALK_PYTHON);
        fault = FLAG_TOO_DEEP;
    }
    s->sample.flags |= fault;
    struct frame *outermost = frame_at(s, (word)s->sample.python_count - 1);
    s->python_end = outermost && outermost->place ? outermost->place : ~0ULL;
    return go_to(context, WALKER_WALK_NATIVE);
}

PROGRAM("perf_event") int on_clock(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    struct scratch *s = item(MAP(scratches), current_cpu());
    if (!settings || !s)
        return 0;
    word task = current_task();
    half pid = process_id(settings, task);
    struct process *process = item(MAP(processes), pid);
    if (!process)
        return 0;
    word exec_id = kernel_word(task + settings->task_exec_id);
    if (process->exec_id != exec_id) {
        process->runtime = process->space = process->launching = process->samples = 0;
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
    s->sample = (struct sample){KIND_SAMPLE, pid, monotonic_ns(), exec_id, process->space, process->owner, 0,
                                registers[REG_IP], registers[REG_SP], registers[REG_BP]};
    s->code_salt = mix(mix(process->space, pid), s->sample.time_ns >> CODE_LIFE_BITS);
    s->kernel_frames = settings->kernel_frames;
    s->frame = s->code = s->rounds = s->window_size = s->last_step = 0;
    s->function.name.address = s->function.file.address = 0;
    s->function.name.fingerprint = s->function.file.fingerprint = 0;
    if (s->process.runtime) {
        s->sample.flags = FLAG_INTERPRETER_KNOWN;
        find_frame(s, kernel_word(task + settings->task_thread_pointer));
        if (s->process.layout.cframe_previous >= 0)
            find_outer_frame(s);
    }
    return go_to(context, WALKER_WALK_PYTHON);
}

PROGRAM("raw_tp/sched_process_fork") int on_fork(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    word parent_task = tasks[0], child_task = tasks[1];
    if (!settings || kernel_word(child_task + settings->task_leader) != child_task) /* a thread */
        return 0;
    struct notice notice = {KIND_FORK, thread_id(settings, child_task), process_id(settings, parent_task)};
    struct process launched = {.exec_id = kernel_word(child_task + settings->task_exec_id), .launching = 1};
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
