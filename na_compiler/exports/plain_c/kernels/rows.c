//: SUM_ROWS CUT END ROW_BYTES BLOCK
/* ---- Layers of weights that skip silent inputs ----
 *
 * The weights are [block of 16 outputs][input of the window][16 outputs], so each input has a row
 * in each block. The inputs that fire are listed once, and that list serves all blocks. An entry is
 * a row's offset in bytes times 256, plus the input's level.
 *
 * A weight is stored with an excess added, so that it is unsigned, and four are summed at once.
 * `all` sums entire words, whose bytes run into each other, and `odd` sums bytes 1 and 3 in 16 bits
 * each. The sums of bytes 0 and 2 follow from those two. A CUT ends a run of entries before any of
 * these sums can pass 16 bits.
 */
enum { BLOCK = 16, ROW_BYTES = BLOCK * WEIGHT_BITS / 8, END = 0, CUT = 256 };

/* Both functions set the sums of all blocks to `start` plus the list's rows. The offsets in the
 * list are too large by `skip`, and the blocks lie `stride` bytes apart. */
#define SUM_ROWS_PARAMETERS \
    const uint32_t *list, const uint8_t *rows, int32_t *sums, int32_t start, int32_t skip, \
        int32_t blocks, int32_t stride

#ifdef ARM_DSP
/* r0 is the list, r1 the block, r2 an entry and then its row, r3 its level, r4 to r11 the sums. */
#define TIMES_LEVEL(w, all, odd) \
    "mla " all ", " w ", r3, " all "\n uxtb16 " w ", " w ", ror #8\n" \
    "mla " odd ", " w ", r3, " odd "\n"
#define ONCE(w, all, odd) "add " all ", " w "\n uxtab16 " odd ", " odd ", " w ", ror #8\n"
#if WEIGHT_BITS == 8
#define ADD_ROW(ADD) \
    "ldr r12, [r2]\n ldr lr, [r2, #4]\n" ADD("r12", "r4", "r5") ADD("lr", "r6", "r7") \
    "ldr r12, [r2, #8]\n ldr lr, [r2, #12]\n ldr r2, [r0], #4\n" \
    ADD("r12", "r8", "r9") ADD("lr", "r10", "r11")
#else
#define NIBBLES "and lr, r12, #0x0F0F0F0F\n lsr r12, r12, #4\n and r12, r12, #0x0F0F0F0F\n"
#define ADD_ROW(ADD) \
    "ldr r12, [r2]\n" NIBBLES ADD("lr", "r4", "r5") ADD("r12", "r6", "r7") \
    "ldr r12, [r2, #4]\n ldr r2, [r0], #4\n" NIBBLES ADD("lr", "r8", "r9") ADD("r12", "r10", "r11")
#endif
#define ENTRY(ADD, branch) "add r2, r1, r2, lsr #8\n" ADD_ROW(ADD) "ands r3, r2, #255\n" branch "\n"
#define RUN(ADD) \
    ".irp r, r4, r5, r6, r7, r8, r9, r10, r11\n mov \\r, #0\n .endr\n" \
    "ldr r2, [r0], #4\n ands r3, r2, #255\n beq 2f\n 1:" ENTRY(ADD, "beq 2f") ENTRY(ADD, "beq 2f") \
    ENTRY(ADD, "beq 2f") ENTRY(ADD, "bne 1b") "2: cmp r2, #0\n ldr r2, [sp, #4]\n"
#define SET_FOUR(all, odd, at) \
    "sub " all ", " all ", " odd ", lsl #8\n uxtah r12, r3, " all "\n uxtah lr, r3, " odd "\n" \
    "add " all ", r3, " all ", lsr #16\n add " odd ", r3, " odd ", lsr #16\n" \
    "str r12, [r2, #" at "]\n str lr, [r2, #" at " + 4]\n" \
    "str " all ", [r2, #" at " + 8]\n str " odd ", [r2, #" at " + 12]\n"
#define ADD_FOUR(all, odd, at) \
    "sub " all ", " all ", " odd ", lsl #8\n" \
    "ldr r3, [r2, #" at "]\n ldr r12, [r2, #" at " + 4]\n ldr lr, [r2, #" at " + 8]\n" \
    "uxtah r3, r3, " all "\n uxtah r12, r12, " odd "\n add lr, lr, " all ", lsr #16\n" \
    "ldr " all ", [r2, #" at " + 12]\n str r3, [r2, #" at "]\n str r12, [r2, #" at " + 4]\n" \
    "add " all ", " all ", " odd ", lsr #16\n" \
    "str lr, [r2, #" at " + 8]\n str " all ", [r2, #" at " + 12]\n"
#define SIXTEEN(FOUR) \
    FOUR("r4", "r5", "0") FOUR("r6", "r7", "16") FOUR("r8", "r9", "32") FOUR("r10", "r11", "48")
#pragma GCC diagnostic ignored "-Woverlength-strings"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#define SUM_ROWS(name, ADD, level, is_entry, offset) \
    SEPARATE __attribute__((naked)) void name(SUM_ROWS_PARAMETERS) \
    { \
        __asm__(".syntax unified\n push {r0, r2-r11, lr}\n ldr r3, [sp, #48]\n sub r1, r1, r3\n" \
                "3:" RUN(ADD) "ldr r3, [sp, #8]\n" SIXTEEN(SET_FOUR) "beq 5f\n" \
                "4:" RUN(ADD) SIXTEEN(ADD_FOUR) "bne 4b\n" \
                "5: ldr r3, [sp, #52]\n ldr r4, [sp, #56]\n ldr r0, [sp]\n add r1, r4\n" \
                "add r2, #64\n subs r3, #1\n str r2, [sp, #4]\n str r3, [sp, #52]\n bne 3b\n" \
                "add sp, #12\n pop {r4-r11, pc}\n"); \
    }
#else
#if WEIGHT_BITS == 8
#define FOUR_WEIGHTS(k) (row[k])
#else
#define FOUR_WEIGHTS(k) (row[(k) / 2] >> (k) % 2 * 4 & UINT32_C(0x0F0F0F0F))
#endif
#define ADD_FOUR(k, level) \
    (all##k += (level) * FOUR_WEIGHTS(k), \
     odd##k += (level) * (FOUR_WEIGHTS(k) >> 8 & UINT32_C(0x00FF00FF)))
#define STORE_FOUR(k) \
    (all##k -= odd##k << 8, sums[4 * k] += (int32_t)(all##k & 0xFFFF), \
     sums[4 * k + 1] += (int32_t)(odd##k & 0xFFFF), sums[4 * k + 2] += (int32_t)(all##k >> 16), \
     sums[4 * k + 3] += (int32_t)(odd##k >> 16))
#define SUM_ROWS(name, ADD, level, is_entry, offset) \
    SEPARATE const uint32_t *name##_run(const uint32_t *next, const uint8_t *rows, int32_t *sums, \
                                        uint32_t skip) \
    { \
        uint32_t all0 = 0, all1 = 0, all2 = 0, all3 = 0, odd0 = 0, odd1 = 0, odd2 = 0, odd3 = 0; \
        uint32_t entry; \
        while (entry = *next++, is_entry) { \
            const uint32_t *row = (const uint32_t *)(const void *)(rows + (offset)); \
            ADD_FOUR(0, level), ADD_FOUR(1, level), ADD_FOUR(2, level), ADD_FOUR(3, level); \
        } \
        STORE_FOUR(0), STORE_FOUR(1), STORE_FOUR(2), STORE_FOUR(3); \
        return (void)skip, next; \
    } \
    SEPARATE void name(SUM_ROWS_PARAMETERS) \
    { \
        int32_t block, c; \
        for (block = 0; block < blocks; block++, sums += BLOCK) { \
            const uint32_t *next = list; \
            UNROLL(16) \
            for (c = 0; c < BLOCK; c++) sums[c] = start; \
            do next = name##_run(next, rows + block * stride, sums, (uint32_t)skip); \
            while (next[-1] != END); \
        } \
    }
#endif

//: sum_levels
SUM_ROWS(sum_levels, TIMES_LEVEL, entry & 255, entry & 255, (entry >> 8) - skip)

//: sum_spikes
SUM_ROWS(sum_spikes, ONCE, 1, entry != END, entry >> 8)

//: List empty_list total_of list_level
/* `room` is how much the levels may still add before a cut, and `closed` the levels before that. */
typedef struct {
    uint32_t *end;
    int32_t room, closed;
} List;
#define total_of(list, most) ((list).closed + (most) - (list).room)

SPECIALISED List empty_list(uint32_t *start, int32_t most)
{
    const List list = {start, most, 0};
    return list;
}

SPECIALISED void list_level(List *list, int32_t most, uint32_t row, int32_t level)
{
    if (SELDOM((list->room -= level) < 0)) {
        *list->end++ = CUT;
        list->closed += most - list->room - level;
        list->room = most - level;
    }
    *list->end++ = row + (uint32_t)level;
}

//: ROW
/* An entry for the row of this number, without its level. */
#define ROW(number) ((uint32_t)(number) * (256 * ROW_BYTES))

//: list_levels
SPECIALISED void list_levels(List *list, int32_t most, uint32_t row, const uint8_t *levels,
                             int32_t count, int32_t stride)
{
    int32_t c = 0, k;
    for (; c + 4 <= count; c += 4, row += ROW(4), levels += 4 * stride) {
        const int32_t four[4] = {levels[0], levels[stride], levels[2 * stride], levels[3 * stride]};
        UNROLL(4)
        for (k = 0; k < 4; k++)
            if (four[k]) list_level(list, most, row + ROW(k), four[k]);
    }
    for (k = 0; k < count - c; k++)
        if (levels[k * stride]) list_level(list, most, row + ROW(k), levels[k * stride]);
}

//: SET_TO_ROWS BLOCKS
#define BLOCKS(group) (((group)[OUTPUTS] + BLOCK - 1) / BLOCK)
#define SET_TO_ROWS(sum_rows, term, group, list, total, skip, sums) \
    sum_rows(list, (const uint8_t *)(term)->weights + (group)[FIRST_WEIGHT], sums, \
             -(total) * (term)->excess, skip, BLOCKS(group), \
             (term)->window.rows * (term)->window.columns * (group)[INPUTS] * ROW_BYTES)

//: add_list
SPECIALISED void add_list(const Term *term, const int32_t *group, Pixel p, const uint32_t *list,
                          int32_t total, int32_t skip, int sets)
{
    int32_t *const sums = p.first + group[FIRST_OUTPUT];
    int32_t *const found = sets ? sums : p.arena + term->work + term->list_words;
    SET_TO_ROWS(sum_levels, term, group, list, total, skip, found);
    if (!sets) add_sums(sums, found, BLOCKS(group) * BLOCK, 1);
}

//: add_levels
/* A layer on one step's levels, each a byte. One product adds all the spikes of a phase code. */
SPECIALISED void add_levels(const Term *term, Pixel p)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    uint32_t *const start = (uint32_t *)p.arena + term->work;
    int32_t g, i, j, y, x, c;
    for (g = 0; g < term->group_count; g++) {
        const int32_t *group = term->groups + g * GROUP_WORDS, inputs = group[INPUTS];
        List list = empty_list(start, term->most);
        int sets = term->sets != 0;
        FOR_TAPS(w, p)
        for (c = 0; c < inputs; c += 128) {
            const int32_t at = place_of(map, y, x, 0) + (group[FIRST_INPUT] + c) * map->channel;
            if (term->batch_words && SELDOM(list.end - start >= term->list_words - term->batch_words)) {
                *list.end = END;
                add_list(term, group, p, start, total_of(list, term->most), 0, sets);
                list = empty_list(start, term->most), sets = 0;
            }
            list_levels(&list, term->most, ROW((i * w->columns + j) * inputs + c),
                        (const uint8_t *)data_of(map, p) + at,
                        inputs - c < 128 ? inputs - c : 128, map->channel);
        }
        *list.end = END;
        add_list(term, group, p, start, total_of(list, term->most), 0, sets);
    }
}

//: slide_window
/* The same for windows that overlap. The list has the window's inputs column by column, so the next
 * window to the right only adds its new columns. The weights' rows have that order too. After the
 * list and the sums comes what is kept for that window. */
SPECIALISED void slide_window(const Term *term, Pixel p)
{
    enum { NEXT_Y, NEXT_X, LENGTH, ROOM, CLOSED, COLUMNS };
    const Window *w = &term->window;
    const Map *map = &term->source;
    const int32_t *group = term->groups, inputs = group[INPUTS], stride = w->column_stride;
    uint32_t *const start = (uint32_t *)p.arena + term->work;
    int32_t *const kept = p.arena + term->work + term->list_words + !term->sets * BLOCKS(group) * BLOCK;
    int32_t *const begins = kept + COLUMNS, *const totals = begins + w->columns, i, j = 0;
    List list = empty_list(start, term->most);
    if (p.x && kept[NEXT_X] == p.x && kept[NEXT_Y] == p.y &&
        kept[LENGTH] + stride * term->batch_words < term->list_words) {
        list.end += kept[LENGTH], list.room = kept[ROOM], list.closed = kept[CLOSED];
        UNROLL(4)
        for (; j + stride < w->columns; j++)
            begins[j] = begins[j + stride], totals[j] = totals[j + stride];
    }
    for (; j < w->columns; j++) {
        const int32_t x = column_of(w, p.x, j);
        uint32_t row = ROW((p.x * stride + j) * w->rows * inputs);
        begins[j] = (int32_t)(list.end - start), totals[j] = total_of(list, term->most);
        for (i = 0; i < w->rows && is_inside(x, w->width); i++, row += ROW(inputs)) {
            const int32_t y = row_of(w, p.y, i);
            const int32_t at = place_of(map, y, x, 0) + group[FIRST_INPUT] * map->channel;
            if (is_inside(y, w->height))
                list_levels(&list, term->most, row, (const uint8_t *)data_of(map, p) + at, inputs,
                            map->channel);
        }
    }
    *list.end = END;
    kept[NEXT_Y] = p.y, kept[NEXT_X] = p.x + 1, kept[LENGTH] = (int32_t)(list.end - start);
    kept[ROOM] = list.room, kept[CLOSED] = list.closed;
    add_list(term, group, p, start + begins[0], total_of(list, term->most) - totals[0],
             p.x * stride * w->rows * inputs * ROW_BYTES, term->sets != 0);
}

//: add_to_steps
/* A pair of steps has three lists: what both steps share, and what the first and the second have
 * besides. This adds the sums of one of those lists, which lie behind all three. */
SPECIALISED void add_to_steps(const Term *term, const int32_t *group, const Pixel *p, int32_t which,
                              int32_t sign)
{
    const int32_t *found = p->arena + term->work + term->list_words, count = (group[OUTPUTS] + 3) & -4;
    if (which != 2) add_sums(p->first + group[FIRST_OUTPUT], found, count, sign);
    if (which != 1 && p->second) add_sums(p->second + group[FIRST_OUTPUT], found, count, sign);
}

//: add_counts
SEPARATE void flush_counts(const Term *term, const int32_t *group, const Pixel *p, int32_t which,
                           uint32_t *start, uint32_t *end, int32_t total)
{
    if (end == start) return;
    *end = END;
    SET_TO_ROWS(sum_levels, term, group, start, total, 0, p->arena + term->work + term->list_words);
    add_to_steps(term, group, p, which, 1);
}

/* A layer on bytes that change from step to step, such as a pool's counts of spikes. */
SPECIALISED void add_counts(const Term *term, Pixel p)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    const Pixel copy = p;
    const int32_t words = term->list_words / 3, most = term->most, later = p.second ? map->step : 0;
    uint32_t *const start = (uint32_t *)p.arena + term->work;
    int32_t g, i, j, y, x, c, k;
#define FLUSH_COUNTS(list, which, past) \
    if (list.end - start >= which * words + (past)) \
    flush_counts(term, group, &copy, which, start + which * words, list.end, total_of(list, most)), \
        list = empty_list(start + which * words, most)
    for (g = 0; g < term->group_count; g++) {
        const int32_t *group = term->groups + g * GROUP_WORDS, inputs = group[INPUTS];
        List both = empty_list(start, most), first = empty_list(start + words, most);
        List second = empty_list(start + 2 * words, most);
        FOR_TAPS(w, p)
        for (c = 0; c < inputs; c += 32) {
            const uint8_t *count = (const uint8_t *)data_of(map, p) + place_of(map, y, x, p.t) +
                                   (group[FIRST_INPUT] + c) * map->channel;
            uint32_t row = ROW((i * w->columns + j) * inputs + c);
            FLUSH_COUNTS(both, 0, words - term->batch_words);
            FLUSH_COUNTS(first, 1, words - term->batch_words);
            FLUSH_COUNTS(second, 2, words - term->batch_words);
            for (k = 0; k < (inputs - c < 32 ? inputs - c : 32); k++, row += ROW(1)) {
                const int32_t a = count[k * map->channel], b = count[k * map->channel + later];
                if (a > b) list_level(&first, most, row, a - b);
                else if (a < b) list_level(&second, most, row, b - a);
                if (a && b) list_level(&both, most, row, a < b ? a : b);
            }
        }
        FLUSH_COUNTS(both, 0, 1);
        FLUSH_COUNTS(first, 1, 1);
        FLUSH_COUNTS(second, 2, 1);
    }
}

//: add_spikes
SEPARATE uint32_t *flush_spikes(const Term *term, const int32_t *group, const Pixel *p,
                                int32_t which, uint32_t *start, uint32_t *end, int32_t sign)
{
    *end = END;
    SET_TO_ROWS(sum_spikes, term, group, start, (int32_t)(end - start), 0,
                p->arena + term->work + term->list_words);
    add_to_steps(term, group, p, which, sign);
    return start;
}

SPECIALISED uint32_t *list_spikes(uint32_t *end, uint32_t row, uint32_t bits)
{
    for (; bits; bits &= bits - 1) *end++ = row + ROW(lowest_bit(bits));
    return end;
}

/* A layer on single spikes, which needs no products. With a sign of -1 it takes the negative ones.
 * A list is too short to need a cut. */
SPECIALISED void add_spikes(const Term *term, Pixel p, int32_t sign)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    const Pixel copy = p;
    const int32_t words = term->list_words / 3, later = p.second ? map->step : 0;
    uint32_t *const start = (uint32_t *)p.arena + term->work;
    int32_t g, i, j, y, x, c;
#define FLUSH_SPIKES(list, which, past) \
    if (list - start >= which * words + (past)) \
    list = flush_spikes(term, group, &copy, which, start + which * words, list, sign)
    for (g = 0; g < term->group_count; g++) {
        const int32_t *group = term->groups + g * GROUP_WORDS;
        const int32_t from = group[FIRST_INPUT], to = from + group[INPUTS];
        uint32_t *both = start, *first = start + words, *second = start + 2 * words;
        FOR_TAPS(w, p)
        for (c = from & -32; c < to; c += 32) {
            const uint32_t *word = (const uint32_t *)data_of(map, p) + place_of(map, y, x, p.t) +
                                   (sign < 0 ? map->channel : 0) + (c >> 5);
            const uint32_t row = ROW((i * w->columns + j) * group[INPUTS] + c - from) + 1;
            uint32_t mask = c < from ? (uint32_t)(UINT32_MAX << (from - c)) : UINT32_MAX, a, b;
            if (to < term->inputs && to - c < 32) mask &= ((uint32_t)1 << (to - c)) - 1;
            a = word[0] & mask, b = word[later] & mask;
            both = list_spikes(both, row, a & b);
            first = list_spikes(first, row, a & ~b);
            second = list_spikes(second, row, b & ~a);
            FLUSH_SPIKES(both, 0, words - term->batch_words);
            FLUSH_SPIKES(first, 1, words - term->batch_words);
            FLUSH_SPIKES(second, 2, words - term->batch_words);
        }
        FLUSH_SPIKES(both, 0, 1);
        FLUSH_SPIKES(first, 1, 1);
        FLUSH_SPIKES(second, 2, 1);
    }
}
