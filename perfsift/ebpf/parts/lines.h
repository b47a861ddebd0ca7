/* Notes the instruction of the innermost Python frame. User space finds its line in the code's table of lines. */

#define BYTES_LENGTH 8 /* in a bytes object, from its type */
#define BYTES_DATA 24

/* Sends a table the first time. Returns whether user space has it. */
INLINE int send_line_table(struct scratch *s, word data) {
    struct line_table *table = &s->line_table;
    if (map_lookup(MAP(sent_functions), &table->key))
        return 1;
    word size = RELOADED(table->size);
    OPAQUE(size);
    if (size > MAX_LINE_TABLE || read_user(table->data, size, data))
        return 0;
    table->kind = KIND_LINE_TABLE;
    table->format = s->process.layout.line_format;
    if (ring_output(MAP(ring), table, __builtin_offsetof(struct line_table, data) + size, WAKE_LATER))
        return 0;
    map_update(MAP(sent_functions), &table->key, &table->kind, 0);
    return 1;
}

INLINE void add_line(struct scratch *s) {
    struct layout *layout = &s->process.layout;
    struct line_table *table = &s->line_table;
    word *copy = s->code_object;
    if (read_user(copy, FRAME_SIZE, s->innermost_frame))
        return;
    if (layout->entry_owner >= 0 && byte_field(copy, layout->frame_owner) >= layout->entry_owner)
        return; /* a marker frame */
    word code = word_field(copy, layout->frame_code) & ~3ULL;
    if (layout->code_instructions < 0)
        s->sample.instruction = user_half(s->innermost_frame + layout->frame_instruction);
    else
        s->sample.instruction = word_field(copy, layout->frame_instruction) - code - layout->code_instructions;
    if (read_user(copy, CODE_SIZE, code))
        return;
    word object = word_field(copy, layout->code_line_table);
    word size = user_word(object + layout->object_type + BYTES_LENGTH);
    table->size = size < MAX_LINE_TABLE ? size : MAX_LINE_TABLE;
    table->first_line = half_field(copy, layout->code_first_line);
    table->function = ((word *)s->body)[0];
    table->key = mix(mix(mix(table->function, table->first_line), size), object);
    if (table->first_line && send_line_table(s, object + layout->object_type + BYTES_DATA)) /* a shim has none */
        s->sample.line_table = table->key;
}
