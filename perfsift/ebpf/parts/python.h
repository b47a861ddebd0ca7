/* Reads the running thread's Python frames. After PyPerf in FBDetect (SOSP 2024), section 4. */

#define THREADS_PER_ROUND 256
#define THREAD_JUMPS 4    /* so about 1,000 thread states are searched */
#define THREAD_REACH 4096 /* pthread_self() lies at most so far below the thread pointer */
#define PYTHON_PER_ROUND 28
#define PYTHON_JUMPS (MAX_JUMPS - NATIVE_ROUNDS - 1)
#define CODE_LIFE_BITS 34 /* known code is forgotten every 17 s, in case user space has asked for it again */
#define SHORT_TEXT 96     /* is read with its header */

/* No native function's number. Its top byte is 0, so that no bytes of two neighbours can be taken for a mark. */
INLINE word fingerprint_of(word hash) { return hash >> 8 | FUNCTION_NUMBERS; }

/* Reads and hashes a str. Its address would not do: addresses are reused, and they end with the process. */
INLINE void read_text(struct scratch *s, struct text *text, word object) {
    struct layout *layout = &s->process.layout;
    if (object == text->address)
        return;
    text->address = object;
    text->fingerprint = 0;
    word head_size = masked(layout->text_ascii_data, TEXT_HEAD - 1);
    byte *head = text->head + masked(-head_size, TEXT_HEAD - 1); /* so that an ASCII text's letters land in `data` */
    RELOADED(text->source) = read_user(head, head_size + SHORT_TEXT, object);
    if (RELOADED(text->source)) /* it may end with its page */
        read_user(head, head_size, object);
    half state = half_field(head, layout->text_state) >> layout->text_width_bit; /* 3 bits of width, compact, ASCII */
    half width = state & 7;
    word size = word_field(head, layout->text_length) * width;
    if (!(state & 8) || !width || width & (width - 1))
        return;
    text->width = width;
    text->size = size < MAX_TEXT ? size : MAX_TEXT; /* the end of a name or a path says the most */
    if (RELOADED(text->source) || !(state & 16) || size > SHORT_TEXT) {
        word end = object + (state & 16 ? layout->text_ascii_data : layout->text_compact_data) + size;
        size = RELOADED(text->size);
        OPAQUE(size);
        if (size > MAX_TEXT || read_user(text->data, size, end - size))
            return;
    }
    size = RELOADED(text->size);
    OPAQUE(size);
    if (size > MAX_TEXT)
        return;
    __builtin_memset(__builtin_assume_aligned((byte *)text->data + size, 8), 0, 32);
    word hash = size << 8 | RELOADED(text->width);
    for (word i = 0; i < MAX_TEXT / 8 && i * 8 < size; i += 4)
        hash = mix(mix(mix(mix(hash, text->data[i]), text->data[i + 1]), text->data[i + 2]), text->data[i + 3]);
    text->fingerprint = hash | 1;
}

/* Before 3.11, each frame is a call of the interpreter's loop, and a function's name lacks its class. */
INLINE int is_before_3_11(struct layout *layout) { return (layout->entry_owner & layout->cframe_previous) < 0; }

/* Stands for the code object in the scratch. From 3.12 each has a serial number among the fields that never change. */
INLINE word code_key(struct scratch *s, word code) {
    word key = mix(s->code_salt, code);
    word *fields = (word *)((byte *)s->code_object + masked(s->process.layout.code_name - 80, 0x78));
#pragma unroll
    for (int i = 0; i < 9; i++)
        key = mix(key, fields[i]);
    return key;
}

/* Gives `s->function` its fingerprint, and sends it the first time. */
INLINE void identify(struct scratch *s, word code, word name, word file) {
    struct function *function = &s->function;
    word key = s->process.layout.entry_owner >= 0 ? code_key(s, code) : 0;
    struct known_code *known = &s->codes[masked(key, CODE_SLOTS - 1)];
    if (key && known->key == key) {
        function->fingerprint = known->fingerprint;
        return;
    }
    RELOADED(s->code_key) = key;
    read_text(s, &function->name, name);
    read_text(s, &function->file, file);
    function->fingerprint = 0;
    if (!function->name.fingerprint || !function->file.fingerprint)
        return;
    word hash = mix(mix(function->name.fingerprint, function->first_line), function->file.fingerprint);
    function->fingerprint = fingerprint_of(hash);
    key = RELOADED(s->code_key) ?: mix(s->code_salt, hash); /* without a serial number, the slot only saves the map */
    known = &s->codes[masked(key, CODE_SLOTS - 1)];
    if (known->key == key)
        return;
    if (!map_lookup(MAP(sent_functions), &function->fingerprint)) {
        function->kind = KIND_FUNCTION;
        s->has_news = 1;
        if (ring_output(MAP(ring), function, sizeof(*function), WAKE_LATER))
            return;
        map_update(MAP(sent_functions), &function->fingerprint, &function->kind, 0);
    }
    *known = (struct known_code){key, function->fingerprint};
}

INLINE void add_python(struct scratch *s, word value) {
    ((word *)s->body)[masked(s->sample.python_count++, 2 * MAX_FRAMES - 1)] = value;
}

/* Ends the frames of one call of the interpreter's loop. Returns whether it had any. */
INLINE int end_run(struct scratch *s) {
    if (!s->mark_due)
        return 0;
    s->mark_due = 0;
    s->walk.marks_wanted++;
    add_python(s, ~0ULL);
    return 1;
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
    if (s->frame_count++ >= MAX_FRAMES)
        return FLAG_TOO_DEEP;
    add_python(s, s->function.fingerprint);
    s->mark_due = 1;
    return 0;
}

/* In 3.11, each call of the loop has a _PyCFrame. Reads the one that `s->cframe` leads to. */
INLINE void read_outer_cframe(struct scratch *s, word address) {
    struct layout *layout = &s->process.layout;
    read_user(s->code_object, 24, s->outer_cframe = address);
    s->outer_frame = word_field(s->code_object, layout->cframe_frame);
    s->next_cframe = word_field(s->code_object, layout->cframe_previous);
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
    frame = RELOADED(s->frame);
    byte *copy = window_at(s, frame);
    s->frame = word_field(copy, layout->frame_previous);
    s->last_step = frame - s->frame;
    if (layout->entry_owner >= 0 && byte_field(copy, layout->frame_owner) >= layout->entry_owner) {
        entry = frame; /* from 3.12, each call of the loop puts a marker frame on the C stack */
    } else {
        half fault = take_code(s, word_field(copy, layout->frame_code) & ~3ULL); /* from 3.14, the low bits are tags */
        if (fault)
            return fault;
        if (is_before_3_11(layout))
            return end_run(s), 0;
        if (layout->cframe_previous < 0 || s->frame != s->outer_frame)
            return s->frame ? 0 : FLAG_BROKEN; /* a whole stack ends at an entry */
        entry = s->cframe;                     /* in 3.11, a _PyCFrame */
        s->cframe = s->outer_cframe;
        read_outer_cframe(s, s->next_cframe);
    }
    if (end_run(s))
        s->walk.entries[masked(s->walk.entry_count++, MAX_FRAMES - 1)] = entry;
    return 0;
}

/* The walkers call themselves in rounds, as the verifier would take seconds over one long loop. */
PROGRAM("perf_event") int walk_python(void *context) {
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    half fault = 0;
    for (int i = 0; i < PYTHON_PER_ROUND && s->frame && !fault; i++)
        fault = take_python_frame(s);
    if (s->frame && !fault) {
        if (s->jumps < PYTHON_JUMPS)
            return go_to(context, s, WALKER_WALK_PYTHON);
        fault = FLAG_TOO_DEEP;
    }
    s->sample.flags |= fault;
    end_run(s);
    if (is_before_3_11(&s->process.layout) && s->sample.python_count) {
        s->sample.flags |= FLAG_PAIRED;
        s->walk.marks_wanted = MAX_NATIVE_FRAMES; /* only the whole stack tells whether the pairs are shifted */
    }
    return go_to(context, s, WALKER_WALK_NATIVE);
}

/* Takes the innermost frame of a thread state. A thread also has idle states: for other interpreters, and for
 * threads that it starts. */
INLINE int enter_thread(struct scratch *s, word state) {
    struct layout *layout = &s->process.layout;
    s->cframe = user_word(state + layout->thread_frame);
    s->frame = layout->cframe_frame < 0 ? s->cframe : user_word(s->cframe + layout->cframe_frame);
    if (layout->thread_base_frame >= 0 && s->frame == user_word(state + layout->thread_base_frame))
        s->frame = 0;
    if (layout->cframe_previous >= 0)
        read_outer_cframe(s, user_word(s->cframe + layout->cframe_previous));
    s->innermost_frame = s->frame;
    return s->frame != 0;
}

INLINE struct known_thread *known_thread(struct scratch *s) {
    return &s->threads[masked(s->thread_key, THREAD_SLOTS - 1)];
}

/* A thread state holds pthread_self(), so the GIL plays no part. On ARM64 the kernel learns the first thread's pointer
 * only when that leaves its CPU; until then, the place of its id in glibc's `struct pthread` serves. */
INLINE int is_running_thread(struct scratch *s, word id) {
    return id && (s->thread_pointer - id < THREAD_REACH || s->tid_address - id < THREAD_REACH);
}

PROGRAM("perf_event") int find_thread(void *context) {
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    struct layout *layout = &s->process.layout;
    for (int step = 0; step < THREADS_PER_ROUND; step++) {
        word state = RELOADED(s->state);
        if (!state) {
            if (!s->interpreter)
                return go_to(context, s, WALKER_WALK_NATIVE);
            s->state = user_word(s->interpreter + layout->interpreter_threads);
            s->interpreter = user_word(s->interpreter + layout->interpreter_next);
            continue;
        }
        word id = user_word(state + layout->thread_id);
        if (is_running_thread(s, id) && enter_thread(s, state)) {
            *known_thread(s) = (struct known_thread){s->thread_key, state, id};
            return go_to(context, s, WALKER_WALK_PYTHON);
        }
        s->state = user_word(state + layout->thread_next);
    }
    if (s->jumps < THREAD_JUMPS)
        return go_to(context, s, WALKER_FIND_THREAD);
    s->sample.flags |= FLAG_TOO_MANY_THREADS;
    return go_to(context, s, WALKER_WALK_NATIVE);
}

INLINE int start_python(void *context, struct scratch *s) {
    struct layout *layout = &s->process.layout;
    word salt = mix(mix(s->sample.head.pid, s->sample.exec_id), s->process.runtime);
    s->sample.flags |= FLAG_INTERPRETER_KNOWN;
    s->code_salt = mix(salt, s->sample.head.time_ns >> CODE_LIFE_BITS);
    s->code = s->frame_count = s->mark_due = s->last_step = 0;
    s->function.name.address = s->function.file.address = 0;
    s->function.name.fingerprint = s->function.file.fingerprint = 0;
    s->thread_key = mix(salt, s->thread_pointer);
    s->state = 0;
    s->interpreter = user_word(s->process.runtime + layout->runtime_interpreters);
    /* A thread that runs a subinterpreter has frames in two states. The search meets the newer interpreter first. */
    struct known_thread *known = known_thread(s);
    if (known->key == s->thread_key && !user_word(s->interpreter + layout->interpreter_next))
        if (user_word(known->state + layout->thread_id) == known->id && enter_thread(s, known->state))
            return go_to(context, s, WALKER_WALK_PYTHON);
    return go_to(context, s, WALKER_FIND_THREAD);
}
