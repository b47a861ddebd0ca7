/* Starts a sample of the running thread, whatever has prompted it. */

#define SECOND 1000000000ULL
#define MAX_SHIFT 16

/* The id of the running process. The programs that call this run for every task, so the usual case reads no memory. */
INLINE half running_process(struct settings *settings) {
    return settings->namespace_inode == FIRST_PID_NAMESPACE ? current_ids() >> 32 : process_id(settings, current_task());
}

/* Fills in the sample's head and the walk's registers. Returns the scratch, or 0 if there is to be no sample. */
INLINE struct scratch *begin_sample(struct settings *settings, struct process *process, half pid, half type) {
    word task = current_task();
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    word exec_id = kernel_word(task + settings->task_exec_id);
    if (process->exec_id && process->exec_id != exec_id)
        forget_program(process, exec_id);
    process->exec_id = exec_id;
    if (process->launching) /* still a copy of perfsift */
        return 0;
    s->process.runtime = RELOADED(process->runtime);
    s->process.code_type = process->code_type;
    s->process.layout = process->layout;
    s->sample = (struct sample){{KIND_SAMPLE, pid, monotonic_ns()}, exec_id, process->space, process->owner};
    s->sample.type = type;
    s->kernel_frames = type == TYPE_CPU ? settings->kernel_frames : 0;
    s->jumps = s->window_size = 0;

    word *registers = (word *)s->window; /* those of user mode, also during a system call */
    if (read_kernel(registers, masked(settings->registers_size, 0x1ff), user_registers(current_typed_task()))) {
        count_loss(LOSS_KERNEL_ERROR);
        return 0;
    }
    struct walk *walk = &s->walk;
    walk->ip = registers[masked(settings->register_ip, 63)];
    walk->sp = registers[masked(settings->register_sp, 63)];
    walk->bp = registers[masked(settings->register_bp, 63)];
    walk->link = registers[masked(settings->register_link, 63)];
    walk->marks = walk->marks_wanted = walk->steps = walk->entry_count = 0;

    s->thread_pointer = kernel_word(task + settings->task_thread_pointer);
    s->tid_address = task == kernel_word(task + settings->task_leader) ? kernel_word(task + settings->task_tid_address) : 0;
    return s;
}

INLINE int walk_stack(void *context, struct settings *settings, struct process *process, struct scratch *s) {
    if (s->process.runtime)
        return start_python(context, s);
    word task = current_task();
    return go_to(context, s, is_search_due(settings, process, task) ? WALKER_FIND_LIBRARIES : WALKER_WALK_NATIVE);
}

/* Waits and page faults have no rate of their own, so a process that gives more samples in a second than the limit has
 * its period doubled, and gets it back in quiet seconds. Returns the number of doublings. */
INLINE half doublings(struct settings *settings, struct pace *pace, word now) {
    word seconds = (now - pace->since_ns) / SECOND;
    half shift = pace->shift;
    if (pace->samples > settings->most_samples)
        shift += shift < MAX_SHIFT;
    else if (!seconds)
        return shift;
    else if (pace->samples < settings->most_samples / 4)
        shift = shift > seconds ? shift - seconds : 0;
    *pace = (struct pace){now, 0, shift};
    return shift;
}
