/* Samples the pages that a process touches for the first time.
 *
 * Pages are chosen by a hash of their address, and not by counting faults. So a page that is given back and taken again
 * is chosen again, and user space can tell that from growth.
 */

#define FIRST_SHIFT 4       /* one page in 16 is sampled, or fewer if the process grows fast */
#define HUGE_PAGE_PAGES 512
#define COUNTER_SLACK 128   /* the kernel counts resident pages in batches */
#define GOLDEN_RATIO 0x9e3779b97f4a7c15ULL /* Fibonacci hashing spreads neighbouring pages evenly */

PROGRAM("perf_event") int on_fault(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    if (!settings)
        return 0;
    half pid = running_process(settings);
    struct process *process = item(MAP(processes), pid);
    if (!process)
        return 0;
    /* The context is a `struct bpf_perf_event_data_kern`. The public form of it differs between processors. */
    word address = kernel_word(kernel_word((word)context + 8) + settings->sample_address);
    word resident = kernel_word(kernel_word(current_task() + settings->task_mm) + settings->mm_anonymous_pages);
    long grown = process->anonymous_pages ? resident - process->anonymous_pages : 0;
    process->anonymous_pages = resident ?: 1;
    word pages = HUGE_PAGE_PAGES, now = monotonic_ns();
    half shift = FIRST_SHIFT + doublings(settings, &process->faults, now);
    word page = address >> settings->page_bits;
    if (grown >= HUGE_PAGE_PAGES - COUNTER_SLACK) {
        page &= -(word)HUGE_PAGE_PAGES;
        shift = shift > 9 ? shift - 9 : 0;
    } else {
        pages = 1;
    }
    if (shift && (page + pid) * GOLDEN_RATIO >> (64 - shift))
        return 0;
    process->faults.samples++;
    struct scratch *s = begin_sample(settings, process, pid, TYPE_MEMORY);
    if (!s)
        return 0;
    s->sample.weight = pages << shift << settings->page_bits;
    s->sample.detail = page;
    return walk_stack(context, settings, process, s);
}
