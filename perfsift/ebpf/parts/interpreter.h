/* Finds CPython in a program as `dlsym` would, so that its first sample need not wait for user space.
 *
 * Only pages that the process has touched can be read, and by chance those of the symbols may not be among them. So a
 * build that was found once, here or by user space, is known by its dynamic section from then on.
 */

#define FILES_PER_ROUND 4
#define SEARCH_JUMPS 12   /* so 48 files are searched */
#define MAX_SEARCHES 128  /* after each change of the mapped code: the dynamic linker may be at it for many samples */
#define AUXV_ENTRIES 24
#define PROGRAM_HEADERS 16
#define DYNAMIC_ENTRIES 48
#define CHAIN_LENGTH 24
#define DEBUG_COOKIE 0x7970677562656478ULL /* "xdebugpy" */
#define FINAL_RELEASE 0xf

enum { AT_PHDR = 3, AT_PHNUM = 5, PT_DYNAMIC = 2, PT_PHDR = 6 };
enum { DT_SYMTAB = 6, DT_DEBUG = 21, DT_GNU_HASH = 0x6ffffef5 };

/* Reads a dynamic section. glibc adds the bias to its addresses, and musl does not. */
INLINE void read_dynamic(struct scratch *s, word address) {
    struct search *search = &s->search;
    search->debug = search->hashes = search->symbols = search->bucket_count = 0;
    search->file_key = address - search->bias;
    s->window_size = 0;
    if (read_user(s->window, DYNAMIC_ENTRIES * 16, address))
        move_window_within_page(s, address);
    word *entries = (word *)s->window;
    for (int i = 0; i < DYNAMIC_ENTRIES && entries[2 * i]; i++) {
        word tag = entries[2 * i];
        if (tag == DT_DEBUG)
            RELOADED(search->debug) = entries[2 * i + 1];
        else if (tag == DT_SYMTAB)
            RELOADED(search->symbols) = entries[2 * i + 1];
        else if (tag == DT_GNU_HASH)
            RELOADED(search->hashes) = entries[2 * i + 1];
        else if (tag < 32 && IDENTIFYING_TAGS >> tag & 1)
            RELOADED(search->file_key) = search->file_key * FILE_KEY_FACTOR + entries[2 * i + 1];
    }
    if (RELOADED(search->hashes) < search->bias) {
        search->hashes += search->bias;
        search->symbols += search->bias;
    }
}

/* The number of the symbol with that GNU hash which the present file defines, or 0. */
INLINE word symbol_number(struct scratch *s, half hash) {
    struct search *search = &s->search;
    word buckets = search->hashes + 16 + 8 * (word)search->filter_words;
    half count = search->bucket_count;
    half first = count ? user_half(buckets + 4 * (word)(hash % count)) : 0;
    half *chain = (half *)s->window;
    if (!first || read_user(chain, CHAIN_LENGTH * 4, buckets + 4 * ((word)count + first - search->first_symbol)))
        return 0;
    for (int i = 0; i < CHAIN_LENGTH; i++) {
        if (!((chain[i] ^ hash) >> 1))
            return first + i;
        if (chain[i] & 1)
            break;
    }
    return 0;
}

/* The first definition counts, as a program's copy of a library's variable is the one in use. */
INLINE void find_symbol(struct scratch *s, word *address, half hash) {
    word number = *address ? 0 : symbol_number(s, hash);
    word value = number ? user_word(s->search.symbols + 24 * number + 8) : 0;
    if (value)
        RELOADED(*address) = s->search.bias + value;
}

INLINE int is_search_due(struct settings *settings, struct process *process, word task) {
    if (process->searches == SEARCHES_OVER)
        return 0;
    word pages = kernel_word(kernel_word(task + settings->task_mm) + settings->mm_code_pages);
    if (pages != process->searched_pages)
        process->searches = 0;
    process->searched_pages = pages;
    return process->searches < MAX_SEARCHES && ++process->searches;
}

/* Follows the program's headers to the dynamic linker's list of files. */
PROGRAM("perf_event") int find_libraries(void *context) {
    struct settings *settings = item(MAP(settings_map), 0);
    struct scratch *s = own_scratch();
    if (!settings || !s)
        return 0;
    struct search *search = &s->search;
    word *entries = (word *)s->window;
    *search = (struct search){0};
    read_kernel(entries, AUXV_ENTRIES * 16, kernel_word(current_task() + settings->task_mm) + settings->mm_auxv);
    for (int i = 0; i < AUXV_ENTRIES; i++)
        if (entries[2 * i] == AT_PHDR)
            RELOADED(search->next) = entries[2 * i + 1];
    read_user(entries, PROGRAM_HEADERS * 56, RELOADED(search->next));
    for (int i = 0; i < PROGRAM_HEADERS; i++) { /* of 7 words each, with the address in the third */
        half type = entries[7 * i];
        if (type == PT_PHDR)
            RELOADED(search->bias) = search->next - entries[7 * i + 2];
        if (type == PT_DYNAMIC) {
            RELOADED(search->symbols) = entries[7 * i + 2];
            break;
        }
    }
    read_dynamic(s, RELOADED(search->bias) + RELOADED(search->symbols));
    search->next = user_word(RELOADED(search->debug) + 8); /* r_debug.r_map */
    return go_to(context, s, search->next ? WALKER_FIND_SYMBOLS : WALKER_WALK_NATIVE);
}

PROGRAM("perf_event") int find_symbols(void *context) {
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    struct search *search = &s->search;
    for (int i = 0; i < FILES_PER_ROUND && search->next; i++) {
        struct { word bias, name, dynamic, next; } file; /* struct link_map */
        read_user(&file, sizeof(file), search->next);
        search->bias = file.bias;
        search->next = file.next;
        read_dynamic(s, file.dynamic);
        read_user(&search->bucket_count, 12, search->hashes);
        struct build *build = map_lookup(MAP(builds), &search->file_key);
        if (build) {
            search->runtime = search->runtime ?: file.bias + build->runtime;
            search->code_type = search->code_type ?: file.bias + build->code_type;
            search->minor = build->minor;
            return go_to(context, s, WALKER_FIND_LAYOUT);
        }
        find_symbol(s, &search->code_type, HASH_OF_CODE_TYPE);
        find_symbol(s, &search->runtime, HASH_OF_RUNTIME);
        if (search->code_type && search->runtime)
            return go_to(context, s, WALKER_FIND_LAYOUT);
    }
    return go_to(context, s, search->next && s->jumps <= SEARCH_JUMPS ? WALKER_FIND_SYMBOLS : WALKER_WALK_NATIVE);
}

/* From 3.13, `_PyRuntime` begins with its version and its offsets. Before, the newest symbol tells the version. */
INLINE struct recipe *find_recipe(struct scratch *s) {
    word *published = (word *)s->window;
    if (user_word(s->search.runtime) == DEBUG_COOKIE) {
        if (read_user(published, WINDOW, s->search.runtime) || published[1] >> 24 != 3 || published[2] > 1)
            return 0;
        if ((published[1] >> 4 & 0xf) != FINAL_RELEASE)
            return 0;
        return item(MAP(recipes), (published[1] >> 16 & 0xff) * 2 + published[2]);
    }
    if (read_user(published, 8, s->search.runtime)) /* or the cookie may yet be there */
        return 0;
    for (int minor = 12; minor >= 9; minor--) {
        struct recipe *recipe = item(MAP(recipes), minor * 2);
        if (recipe && (s->search.minor ? s->search.minor == minor : symbol_number(s, recipe->symbol))) {
            s->search.minor = minor;
            return recipe;
        }
    }
    return 0;
}

PROGRAM("perf_event") int find_layout(void *context) {
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    struct recipe *recipe = find_recipe(s);
    struct process *process = item(MAP(processes), s->sample.head.pid);
    s->window_size = 0;
    if (!process || !recipe || !recipe->fixed[LAYOUT_FIELDS - 1]) /* an empty one, of a version that is not known */
        return go_to(context, s, WALKER_WALK_NATIVE);
    for (word i = 0; i < LAYOUT_FIELDS; i++) {
        word place = recipe->words[i];
        RELOADED(((int *)&s->process.layout)[i]) = recipe->fixed[i];
        if (place)
            RELOADED(((int *)&s->process.layout)[i]) += ((word *)s->window)[masked(place, WINDOW / 8 - 1)];
    }
    struct search *search = &s->search;
    struct build build = {search->runtime - search->bias, search->code_type - search->bias, search->minor};
    if ((build.runtime | build.code_type) >> 32 == 0) /* and neither is a copy in the program */
        map_update(MAP(builds), &search->file_key, &build, 0);
    process->layout = s->process.layout;
    process->code_type = s->process.code_type = s->search.code_type;
    RELOADED(process->runtime) = s->process.runtime = s->search.runtime; /* last, as other CPUs go by it */
    return start_python(context, s);
}
