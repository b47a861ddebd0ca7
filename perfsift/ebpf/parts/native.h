/* Unwinds native frames as far as user space has taught the rules, by the same steps as `profiler/unwind.py`. */

#define NATIVE_ROUNDS 8
#define ADDRESS_MASK ((1ULL << 48) - 1) /* ARM64 signs a return address in the bits above */

/* Returns what stands for the instruction in all processes, or 0 if user space has not read its file. */
INLINE word shared_address(struct space *space, word ip) {
    word at = 0;
#pragma unroll /* a binary search without branches, each of which the verifier would follow */
    for (word step = MAX_REGIONS / 2; step; step /= 2) {
        word is_above = masked((ip - space->starts[masked(at + step, MAX_REGIONS - 1)]) >> 63, 1);
        at += step - is_above * step;
    }
    at = masked(at, MAX_REGIONS - 1);
    return ip >= space->starts[at] && ip < space->regions[at].end ? ip + space->regions[at].shift : 0;
}

/* Return addresses repeat, and the slot lies nearer to the CPU than the maps. */
INLINE struct rule *find_rule(struct scratch *s) {
    word key = mix(s->sample.space, s->walk.ip);
    struct known_rule *known = &s->rules[masked(key, RULE_SLOTS - 1)];
    if (known->key == key)
        return &known->rule;
    struct space *space = map_lookup(MAP(spaces), &s->sample.space);
    word address = space ? shared_address(space, s->walk.ip) : 0;
    if (!address) {
        s->has_news = 1;
        return 0;
    }
    word block_key = address >> BLOCK_BITS;
    struct block *block = map_lookup(MAP(blocks), &block_key);
    if (!block)
        return 0;
    word number = block->rule_numbers[masked(address, (1 << BLOCK_BITS) - 1)];
    OPAQUE(number);
    if (number >= BLOCK_RULES)
        return 0;
    known->key = key;
    known->rule = block->rules[number];
    return &known->rule;
}

INLINE word stack_word(struct scratch *s, word address) {
    if (!in_window(s, address, 8))
        move_window_within_page(s, address);
    return *(word *)window_at(s, address);
}

INLINE void add_native(struct scratch *s, word value) {
    word at = (word)s->sample.python_count + s->sample.native_count++;
    ((word *)s->body)[masked(at, 2 * MAX_FRAMES + MAX_NATIVE_FRAMES - 1)] = value;
}

INLINE void add_if_shown(struct scratch *s, struct rule *rule) {
    if (rule->function & ROLE_LOOP)
        s->sample.flags |= FLAG_IN_LOOP;
    if (!s->walk.marks_wanted || !(rule->function & (s->walk.marks ? ROLE_HIDDEN_BETWEEN : ROLE_HIDDEN_AT_LEAF)))
        add_native(s, rule->function >> 8);
}

/* A call of the interpreter's loop is known by its place on the stack where Python's frames tell that, as the loop
 * may have no name in a stripped build. */
INLINE int is_loop(struct walk *walk, struct rule *rule) {
    if (walk->marks < walk->entry_count)
        return walk->sp > walk->entries[masked(walk->marks, MAX_FRAMES - 1)];
    return walk->marks < walk->marks_wanted && rule->function & ROLE_LOOP;
}

/* Records the native frame and moves to its caller. Returns whether there is one to go on with. */
INLINE int take_native_frame(struct scratch *s) {
    struct walk *walk = &s->walk;
    struct rule *rule = find_rule(s);
    half step = rule ? rule->function % ROLE_LOOP : STEP_SIGNAL;
    if (!rule || step == STEP_SIGNAL) {
        s->sample.flags |= FLAG_UNFINISHED;
        return 0;
    }
    word end = (step == STEP_FROM_BP ? walk->bp : walk->sp) + rule->end_offset;
    if (step == STEP_OUTERMOST)
        s->sample.flags |= FLAG_WHOLE;
    if (step == STEP_OUTERMOST || step == STEP_UNKNOWN || end < walk->sp || (end == walk->sp && rule->saved_ip))
        return add_if_shown(s, rule), 0;
    walk->sp = end;
    walk->steps++;
    if (is_loop(walk, rule)) {
        add_native(s, ~0ULL);
        if (++walk->marks == walk->marks_wanted)
            return 0;
    } else {
        add_if_shown(s, rule);
    }
    if (rule->saved_bp)
        walk->bp = stack_word(s, walk->sp + rule->saved_bp);
    walk->ip = (rule->saved_ip ? stack_word(s, walk->sp + rule->saved_ip) : walk->link) & ADDRESS_MASK;
    walk->link = 0;
    return walk->ip-- != 0; /* within the call, which may be its function's last instruction */
}

PROGRAM("perf_event") int walk_native(void *context) {
    struct scratch *s = own_scratch();
    if (!s)
        return 0;
    for (int i = 0; i < MAX_NATIVE_FRAMES / NATIVE_ROUNDS; i++)
        if (!take_native_frame(s))
            return go_to(context, s, WALKER_SEND_SAMPLE);
    return go_to(context, s, s->walk.steps < MAX_NATIVE_FRAMES ? WALKER_WALK_NATIVE : WALKER_SEND_SAMPLE);
}
