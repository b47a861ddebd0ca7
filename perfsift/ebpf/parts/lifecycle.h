/* Follows the watched processes through forks, execs and exits. */

#define FOLDER_STEPS 48

INLINE void forget_program(struct process *process, word exec_id) {
    process->runtime = process->space = process->launching = process->searches = process->anonymous_pages = 0;
    process->exec_id = exec_id;
}

PROGRAM("raw_tp/sched_process_fork") int on_fork(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    word parent_task = tasks[0], child_task = tasks[1];
    if (!settings || kernel_word(child_task + settings->task_leader) != child_task) /* a thread */
        return 0;
    struct notice notice = {{KIND_FORK, thread_id(settings, child_task), monotonic_ns()}};
    notice.parent = process_id(settings, parent_task);
    struct process launched = {.exec_id = kernel_word(child_task + settings->task_exec_id), .launching = 1};
    struct process *child = item(MAP(processes), notice.parent);
    if (settings->launching_thread && settings->launching_thread == thread_id(settings, parent_task))
        child = &launched;
    if (!child || !notice.head.pid)
        return 0;
    if (map_update(MAP(processes), &notice.head.pid, child, 0))
        count_loss(LOSS_TOO_MANY_PROCESSES);
    else
        ring_output(MAP(ring), &notice, sizeof(notice), WAKE_LATER);
    return 0;
}

/* Writes the working directory as `getcwd` finds it, or nothing if it is too long. */
INLINE void read_folders(struct settings *settings, word fs, struct exec *exec) {
    struct { word mount, dentry; } root, at; /* struct path */
    read_kernel(&root, sizeof(root), fs + settings->fs_root);
    read_kernel(&at, sizeof(at), fs + settings->fs_cwd);
    RELOADED(exec->folders_size) = 1; /* an empty name comes first, so that the root differs from nothing */
    exec->folders[0] = 0;
    for (int i = 0; i < FOLDER_STEPS && RELOADED(exec->folders_size) < MAX_FOLDER; i++) {
        if (at.mount == root.mount && at.dentry == root.dentry)
            return;
        if (at.dentry == kernel_word(at.mount + settings->mount_root)) {
            word mount = at.mount - settings->mount_public;
            at.dentry = kernel_word(mount + settings->mount_point);
            at.mount = kernel_word(mount + settings->mount_parent) + settings->mount_public;
        } else {
            word name = kernel_word(at.dentry + settings->dentry_name);
            long size = read_kernel_text(exec->folders + masked(RELOADED(exec->folders_size), MAX_FOLDER - 1), 256, name);
            RELOADED(exec->folders_size) += size > 0 ? size : MAX_FOLDER;
            at.dentry = kernel_word(at.dentry + settings->dentry_parent);
        }
    }
    RELOADED(exec->folders_size) = 0;
}

/* Sends what shortens the paths of a program's files, as a short one is gone before user space could ask /proc. */
PROGRAM("raw_tp/sched_process_exec") int on_exec(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    if (!settings)
        return 0;
    word task = tasks[0];
    half pid = process_id(settings, task);
    struct process *process = item(MAP(processes), pid);
    if (!process)
        return 0;
    forget_program(process, kernel_word(task + settings->task_exec_id));
    struct exec *exec = ring_reserve(MAP(ring), sizeof(*exec), 0);
    if (!exec)
        return 0;
    exec->head = (struct head){KIND_EXEC, pid, monotonic_ns()};
    word mm = kernel_word(task + settings->task_mm), start = kernel_word(mm + settings->mm_arguments);
    word size = kernel_word(mm + settings->mm_arguments_end) - start;
    exec->arguments_size = size < MAX_ARGUMENTS ? size : MAX_ARGUMENTS - 1;
    read_user(exec->arguments, masked(RELOADED(exec->arguments_size), MAX_ARGUMENTS - 1), start);
    read_folders(settings, kernel_word(task + settings->task_fs), exec);
    ring_submit(exec, WAKE_LATER);
    return 0;
}

PROGRAM("raw_tp/sched_process_exit") int on_exit(word *tasks) {
    struct settings *settings = item(MAP(settings_map), 0);
    word task = tasks[0];
    if (!settings || kernel_half(kernel_word(task + settings->task_signal) + settings->signal_live))
        return 0; /* other threads live on */
    struct notice notice = {{KIND_EXIT, process_id(settings, task), monotonic_ns()}};
    if (!map_delete(MAP(processes), &notice.head.pid))
        ring_output(MAP(ring), &notice, sizeof(notice), WAKE_LATER);
    return 0;
}
