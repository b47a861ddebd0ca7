/* Samples the time that threads spend off the CPU.
 *
 * A wait is kept with probability min(1, wait / period) and weighs max(wait, period), so the sums are unbiased and no
 * long wait is missed. The scheduler's tracepoints only do that arithmetic. The stack is walked afterwards, in the
 * thread that has returned, and so only for the waits that are kept.
 */

#define ASLEEP 3          /* TASK_INTERRUPTIBLE or TASK_UNINTERRUPTIBLE, as against stopped, frozen or dead */
#define UNINTERRUPTIBLE 2
#define WHOLE_PERIOD 65536
#define GIL_REACH 1024                /* the GIL lies within so many bytes of `_PyRuntime`'s start, */
#define GIL_REACH_FROM_3_12 (1 << 18) /* and later in the main interpreter, which is a part of that */

INLINE word saved_register(half place) { return kernel_word(user_registers(current_typed_task()) + 8 * (word)place); }

/* Returns the time if it had to ask for it, which is the dearest part, and otherwise 0. */
INLINE word note_leaving(struct settings *settings, word task, word is_preempted) {
    half pid = running_process(settings);
    struct process *process = item(MAP(processes), pid);
    if (!process || process->launching)
        return 0;
    half state = is_preempted ? 0 : kernel_half(task + settings->task_state);
    if (state && !(state & ASLEEP)) {
        map_delete(MAP(waiters), &task);
        return 0;
    }
    struct waiter *waiter = map_lookup(MAP(waiters), &task);
    if (!waiter) {
        struct waiter first = {.credit = random_half() % WHOLE_PERIOD};
        map_update(MAP(waiters), &task, &first, 0);
        if (!(waiter = map_lookup(MAP(waiters), &task)))
            return 0;
    }
    word now = monotonic_ns();
    waiter->pid = pid;
    waiter->left_ns = now;
    waiter->woken_ns = state ? 0 : now;
    waiter->period_ns = (word)settings->wait_period_ns << doublings(settings, &process->waits, now);
    /* Being preempted says nothing of the code that ran. And a page fault ends without the exit of a system call. */
    waiter->has_stack = state != 0;
    if (state & UNINTERRUPTIBLE && !settings->sees_all_returns && (int)saved_register(settings->register_call) < 0)
        waiter->has_stack = 0;
    return now;
}

INLINE void note_arrival(struct waiter *waiter, word now) {
    word wait = now - waiter->left_ns, period = waiter->period_ns;
    word queued = waiter->woken_ns && waiter->woken_ns < now ? now - waiter->woken_ns : 0;
    waiter->left_ns = 0;
    if (wait < period) { /* systematic sampling from a random start, which varies less than a draw for each */
        waiter->credit += wait * WHOLE_PERIOD / period;
        if (waiter->credit < WHOLE_PERIOD)
            return;
        waiter->credit -= WHOLE_PERIOD;
        queued = queued * WHOLE_PERIOD / wait * period / WHOLE_PERIOD;
        wait = period;
    }
    struct process *process = item(MAP(processes), waiter->pid);
    if (!process)
        return;
    process->waits.samples++;
    if (waiter->has_stack) {
        waiter->due_ns += wait;
        waiter->due_queued_ns += queued;
        return;
    }
    struct sample sample = {{KIND_SAMPLE, waiter->pid, now}, process->exec_id, process->space, process->owner};
    sample.flags = FLAG_STACKLESS;
    sample.type = TYPE_WAIT;
    sample.weight = wait;
    sample.detail = queued;
    if (ring_output(MAP(ring), &sample, sizeof(sample), ring_query(MAP(ring), 0) > RING_SIZE / 4 ? WAKE_NOW : WAKE_LATER))
        count_loss(LOSS_BUFFER_FULL);
}

PROGRAM("raw_tp/sched_switch") int on_switch(word *arguments) {
    struct settings *settings = item(MAP(settings_map), 0);
    word is_preempted = arguments[0], leaving = arguments[1], arriving = arguments[2];
    if (!settings)
        return 0;
    word now = note_leaving(settings, leaving, is_preempted & 1);
    struct waiter *waiter = map_lookup(MAP(waiters), &arriving);
    if (waiter && waiter->left_ns)
        note_arrival(waiter, now ?: monotonic_ns());
    return 0;
}

PROGRAM("raw_tp/sched_wakeup") int on_wakeup(word *tasks) {
    word task = tasks[0];
    struct waiter *waiter = map_lookup(MAP(waiters), &task);
    if (waiter && waiter->left_ns && !waiter->woken_ns)
        waiter->woken_ns = monotonic_ns();
    return 0;
}

/* Runs as a thread leaves the scheduler or, before Linux 6.16, a system call. */
PROGRAM("raw_tp/sys_exit") int on_return(void *context) {
    word task = current_task();
    struct waiter *waiter = map_lookup(MAP(waiters), &task);
    if (!waiter || !waiter->due_ns)
        return 0;
    word wait = waiter->due_ns, queued = waiter->due_queued_ns;
    waiter->due_ns = waiter->due_queued_ns = 0;
    struct settings *settings = item(MAP(settings_map), 0);
    struct process *process = item(MAP(processes), waiter->pid);
    if (!settings || !process)
        return 0;
    struct scratch *s = begin_sample(settings, process, waiter->pid, TYPE_WAIT);
    if (!s)
        return 0;
    s->sample.weight = wait;
    s->sample.detail = queued;
    s->sample.call = saved_register(settings->register_call);
    word argument = saved_register(settings->register_argument);
    if (!argument)
        s->sample.flags |= FLAG_NO_ARGUMENT;
    else if (s->process.runtime && argument - s->process.runtime < (s->process.layout.entry_owner < 0 ? GIL_REACH : GIL_REACH_FROM_3_12))
        s->sample.flags |= FLAG_IN_RUNTIME;
    return walk_stack(context, settings, process, s);
}
