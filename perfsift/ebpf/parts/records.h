/* The maps, and the records that they hold. `abi.py` mirrors those that user space reads or writes. */

#define THREAD_SLOTS 512 /* thread states that were found, remembered on each CPU */
#define CODE_SLOTS 4096  /* likewise code objects */
#define RULE_SLOTS 1024  /* and the unwind rules of instructions */
#define WINDOW 1024      /* a read costs 100 ns whatever its size, so neighbouring frames are read at once */
#define TEXT_HEAD 128    /* room for the header of a str */

struct settings {
    word woken_ns;
    half namespace_inode, launching_thread, kernel_frames;
    half wait_period_ns, most_samples, sees_all_returns, page_bits;
    half registers_size, register_ip, register_sp, register_bp, register_link, register_call, register_argument;
    half task_leader, task_pid, task_signal, task_exec_id, task_thread_pointer, task_tid_address, task_mm, task_fs;
    half pid_level, pid_numbers, namespace_inum, signal_live;
    half mm_code_pages, mm_auxv, mm_arguments, mm_arguments_end;
    half fs_root, fs_cwd, dentry_parent, dentry_name, mount_parent, mount_point, mount_public, mount_root;
    half task_state, sample_address, mm_anonymous_pages; /* 0 unless waits, or page faults, are sampled */
};

struct layout { /* byte offsets; -1 where this version has no such field */
    int runtime_interpreters, interpreter_next, interpreter_threads;
    int thread_next, thread_id, thread_frame, thread_base_frame, cframe_frame, cframe_previous;
    int frame_code, frame_previous, frame_owner, entry_owner, frame_instruction;
    int object_type, code_name, code_file, code_first_line, code_line_table, code_instructions, line_format;
    int text_length, text_state, text_width_bit, text_ascii_data, text_compact_data;
};
#define LAYOUT_FIELDS (sizeof(struct layout) / sizeof(int))

struct recipe { /* for the layout of one version of CPython */
    half symbol; /* the hash of one that is new in this version, if it publishes no offsets */
    int fixed[LAYOUT_FIELDS];
    byte words[LAYOUT_FIELDS]; /* of `_Py_DebugOffsets`, to add to those; 0 for none */
};

struct build { /* of CPython, in one file */
    word runtime, code_type; /* the addresses that it was linked for */
    word minor;              /* of its version, if it publishes no offsets */
};

struct pace { /* how many samples a process has given lately, and how often their period is doubled */
    word since_ns;
    half samples, shift;
};

struct process {
    half owner, searches;    /* the owner is a number that user space chose, and forks inherit */
    word exec_id, launching; /* the kernel's count of execs, for which the rest holds */
    word searched_pages;     /* how much code was mapped during those searches for an interpreter */
    word space;              /* stands for the files that are mapped, and where; 0 until user space has looked */
    word runtime, code_type; /* _PyRuntime and PyCode_Type; 0 until an interpreter is found */
    word anonymous_pages;    /* that were resident at its last page fault */
    struct pace waits, faults;
    struct layout layout;
};

struct waiter {                 /* a thread, by its task */
    word left_ns, woken_ns;     /* when it left the CPU, if it is off it, and when it became runnable */
    word period_ns;
    word due_ns, due_queued_ns; /* the kept waits that still need their stack, and their part in the run queue */
    half pid, credit, has_stack, padding;
};

struct space { /* the code whose files user space has read, in ascending order; unused starts lie beyond all */
    word starts[MAX_REGIONS];
    struct region {
        word end, shift; /* an address plus the shift stands for its instruction in all processes */
    } regions[MAX_REGIONS];
};

struct rule { /* how to get from an instruction to its function's caller */
    int end_offset;           /* a frame ends at DWARF's canonical frame address */
    short saved_bp, saved_ip; /* from that end; 0 if the value is still in its register */
    half function;            /* its number above 8 bits, which hold the step and its role */
};

struct block { /* of code */
    byte rule_numbers[1 << BLOCK_BITS];
    struct rule rules[BLOCK_RULES];
};

struct head {
    half kind, pid;
    word time_ns;
};

/* Followed by the Python, native and kernel frames, each innermost first. A mark, with all bits set, stands after
 * the Python frames of each call of the interpreter's loop, and in place of that call's native frame. If the sample
 * is unfinished, a `struct walk` and the copy of the stack come last. */
struct sample {
    struct head head;
    word exec_id, space;
    half owner, flags;
    half python_count, native_count, kernel_size;
    unsigned short type, call; /* the system call that waited */
    word weight, detail;       /* nanoseconds, with those in the run queue; or bytes, with the number of the page */
    word line_table;           /* its key, or 0, for the innermost Python frame */
    half instruction, padding; /* where that frame is in its code */
};

struct walk { /* where the native walk stands */
    word ip, sp, bp, link, stack_start;
    half marks, marks_wanted, steps, entry_count;
    word entries[MAX_FRAMES]; /* for each call of the loop that tells it, an address inside its native frame */
};

struct text {
    word address, source, fingerprint; /* the source is where its letters have yet to be read from */
    half size, width;
    byte head[TEXT_HEAD];
    word data[MAX_TEXT / 8 + 4];
};

struct function {
    half kind, first_line;
    word fingerprint;
    struct text name, file; /* the last ones read, as neighbouring frames repeat them */
};

struct line_table { /* of a code object; only `size` bytes of the data are sent */
    half kind, first_line;
    word key, function;
    half format, size;
    byte data[MAX_LINE_TABLE];
};

struct notice {
    struct head head;
    word parent;
};

struct exec {
    struct head head;
    half arguments_size, folders_size;
    byte arguments[MAX_ARGUMENTS];
    byte folders[MAX_FOLDER + 256]; /* the names on the way from the working directory up to the root */
};

struct search { /* through the dynamic linker's list of files */
    word next, bias, debug, hashes, symbols, file_key;
    word runtime, code_type, minor;
    half bucket_count, first_symbol, filter_words, padding;
};

struct known_thread {
    word key, state, id;
};

struct known_code {
    word key, fingerprint;
};

struct known_rule {
    word key;
    struct rule rule;
};

struct scratch { /* one for each CPU: the BPF stack is too small, and does not outlive a tail call */
    word jumps, has_news, kernel_frames;
    word thread_key, thread_pointer, tid_address, interpreter, state;
    word innermost_frame, frame, cframe, outer_cframe, next_cframe, outer_frame;
    word code, code_salt, code_key, frame_count, mark_due;
    word code_object[32];
    word window_start, window_size, last_step;
    byte window[WINDOW + 256];
    struct search search;
    struct process process;
    struct function function;
    struct line_table line_table;
    struct walk walk;
    struct known_thread threads[THREAD_SLOTS];
    struct known_code codes[CODE_SLOTS];
    struct known_rule rules[RULE_SLOTS];
    struct sample sample;
    byte body[(2 * MAX_FRAMES + MAX_NATIVE_FRAMES + MAX_KERNEL_FRAMES) * 8 + sizeof(struct walk) + MAX_STACK];
};
_Static_assert(sizeof(struct scratch) <= SCRATCH_SIZE, "raise SCRATCH_SIZE");

DECLARE_MAP(settings_map)
DECLARE_MAP(recipes)
DECLARE_MAP(builds)
DECLARE_MAP(processes)
DECLARE_MAP(waiters)
DECLARE_MAP(scratches)
DECLARE_MAP(sent_functions)
DECLARE_MAP(spaces)
DECLARE_MAP(blocks)
DECLARE_MAP(losses)
DECLARE_MAP(walkers)
DECLARE_MAP(ring)
