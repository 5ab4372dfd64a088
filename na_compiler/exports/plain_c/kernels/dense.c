//: multiply_densely
/* ---- Layers of weights that skip nothing ----
 *
 * The weights are [chunk of inputs][block of 8 outputs][pair of inputs][pair of outputs], in words.
 * Each half of a word serves one input, and is 256 times one output's weight, plus the other's, plus
 * 128. So one product with the half and one with its high byte give both outputs' sums.
 */
#define MULTIPLY_PARAMETERS \
    const Half *values, const uint32_t *weights, const Half *end, int32_t *sums, uint32_t start, \
        int32_t blocks

#ifdef ARM_DSP
#define TWO_OUTPUTS(w, both, high) \
    "smlad " both ", " w ", r3, " both "\n sxtb16 " w ", " w ", ror #8\n" \
    "smlad " high ", " w ", r3, " high "\n"
#define TWO_INPUTS \
    "ldr r3, [r0], #4\n ldr r12, [r1], #4\n ldr lr, [r1], #4\n" \
    TWO_OUTPUTS("r12", "r4", "r5") TWO_OUTPUTS("lr", "r6", "r7") \
    "ldr r12, [r1], #4\n ldr lr, [r1], #4\n" \
    TWO_OUTPUTS("r12", "r8", "r9") TWO_OUTPUTS("lr", "r10", "r11")
#define FOUR_INPUTS(branch) TWO_INPUTS TWO_INPUTS "cmp r0, r2\n" branch "\n"
#pragma GCC diagnostic ignored "-Wunused-parameter"
SEPARATE __attribute__((naked)) void multiply_blocks(MULTIPLY_PARAMETERS)
{
    __asm__(".syntax unified\n push {r0, r3-r11, lr}\n"
            "3: ldr r4, [sp, #44]\n mov r6, r4\n mov r8, r4\n mov r10, r4\n"
            "mov r5, #0\n mov r7, #0\n mov r9, #0\n mov r11, #0\n"
            "1:" FOUR_INPUTS("beq 2f") FOUR_INPUTS("bne 1b")
            "2: sub r4, r4, r5, lsl #8\n sub r6, r6, r7, lsl #8\n"
            "sub r8, r8, r9, lsl #8\n sub r10, r10, r11, lsl #8\n"
            "ldr r3, [sp, #4]\n ldr r12, [sp, #48]\n ldr r0, [sp]\n stmia r3!, {r4-r11}\n"
            "subs r12, #1\n str r3, [sp, #4]\n str r12, [sp, #48]\n bne 3b\n"
            "add sp, #8\n pop {r4-r11, pc}\n");
}
#else
#define TWO_OUTPUTS(k, half) (both##k += (uint32_t)((half) * x), high##k += ((half) >> 8) * x)
SEPARATE void multiply_four(const Half *value, const uint32_t *word, const Half *end, int32_t *sums,
                            uint32_t start)
{
    uint32_t both0 = start, both1 = start;
    int32_t high0 = 0, high1 = 0, x;
    do {
        const int32_t a = (int32_t)word[0], b = (int32_t)word[1];
        x = value[0], TWO_OUTPUTS(0, (int32_t)(int16_t)a), TWO_OUTPUTS(1, (int32_t)(int16_t)b);
        x = value[1], TWO_OUTPUTS(0, a >> 16), TWO_OUTPUTS(1, b >> 16);
        word += 4;
    } while ((value += 2) != end);
    sums[0] = (int32_t)(both0 - ((uint32_t)high0 << 8)), sums[1] = high0;
    sums[2] = (int32_t)(both1 - ((uint32_t)high1 << 8)), sums[3] = high1;
}

SEPARATE void multiply_blocks(MULTIPLY_PARAMETERS)
{
    for (; blocks; blocks--, weights += 2 * (end - values), sums += 8) {
        multiply_four(values, weights, end, sums, start);
        multiply_four(values, weights + 2, end, sums + 4, start);
    }
}
#endif

/* The inputs that were gathered so far, as 16-bit values. */
typedef struct {
    Half *end;
    uint32_t total;
    const uint32_t *weights;
    int sets;
} Chunk;

SPECIALISED void multiply_chunk(const Term *term, const int32_t *group, Pixel p, Chunk *chunk,
                                int32_t *sums)
{
    Half *const start = (Half *)(p.arena + term->work);
    int32_t *const found = chunk->sets ? sums : p.arena + term->work + term->chunk / 2;
    const int32_t blocks = (group[OUTPUTS] + 7) / 8;
    while ((chunk->end - start) & 3) *chunk->end++ = 0;
    multiply_blocks(start, chunk->weights, chunk->end, found, 0 - 128 * chunk->total, blocks);
    if (!chunk->sets) add_sums(sums, found, 8 * blocks, 1);
    chunk->weights += 2 * blocks * (chunk->end - start);
    chunk->end = start, chunk->total = 0, chunk->sets = 0;
}

SPECIALISED void multiply_step(const Term *term, const int32_t *group, Pixel p, int32_t *sums)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    const int32_t top = row_of(w, p.y, 0), left = column_of(w, p.x, 0), inputs = group[INPUTS];
    Half *const start = (Half *)(p.arena + term->work);
    Chunk chunk = {start, 0, (const uint32_t *)term->weights + group[FIRST_WEIGHT] / 4,
                   term->sets != 0};
    int32_t i, j, c, value;
#define GATHER(given) \
    (value = (given), *(volatile Half *)chunk.end++ = (Half)value, chunk.total += (uint32_t)value)
#define TAP_VALUE \
    value_at(map, p, place_of(map, row_of(w, p.y, i), column_of(w, p.x, j), p.t), \
             group[FIRST_INPUT] + c)
    if (!term->is_chunked && top >= 0 && row_of(w, p.y, w->rows - 1) < w->height && left >= 0 &&
        column_of(w, p.x, w->columns - 1) < w->width) {
        for (i = 0; i < w->rows; i++) {
            UNROLL(4)
            for (j = 0; j < w->columns; j++) {
                UNROLL(4)
                for (c = 0; c < inputs; c++) GATHER(TAP_VALUE);
            }
        }
    } else {
        for (i = 0; i < w->rows; i++)
            for (j = 0; j < w->columns; j++) {
                const int inside = is_inside(row_of(w, p.y, i), w->height) &&
                                   is_inside(column_of(w, p.x, j), w->width);
                for (c = 0; c < inputs; c++) {
                    if (term->is_chunked && chunk.end == start + term->chunk)
                        multiply_chunk(term, group, p, &chunk, sums);
                    GATHER(inside ? TAP_VALUE : 0);
                }
            }
    }
    multiply_chunk(term, group, p, &chunk, sums);
}

/* A layer on values of 16 bits, or on any that are seldom 0, such as the input's. */
SPECIALISED void multiply_densely(const Term *term, Pixel p)
{
    int32_t g, step;
    for (step = 0; step < (p.second ? 2 : 1); step++, p.t++)
        for (g = 0; g < term->group_count; g++) {
            const int32_t *group = term->groups + g * GROUP_WORDS;
            multiply_step(term, group, p, (step ? p.second : p.first) + group[FIRST_OUTPUT]);
        }
}

//: multiply_plainly
/* A layer on values of any size. Its weights are bytes, as [tap][input][output]. */
SPECIALISED void multiply_plainly(const Term *term, Pixel p)
{
    const Window *w = &term->window;
    int32_t g, step, i, j, y, x, c, k;
    for (step = 0; step < (p.second ? 2 : 1); step++)
        for (g = 0; g < term->group_count; g++) {
            const int32_t *group = term->groups + g * GROUP_WORDS;
            int32_t *const sums = (step ? p.second : p.first) + group[FIRST_OUTPUT];
            FOR_TAPS(w, p)
            for (c = 0; c < group[INPUTS]; c++) {
                const int32_t place = place_of(&term->source, y, x, p.t + step);
                const int32_t value = value_at(&term->source, p, place, group[FIRST_INPUT] + c);
                const int8_t *row = (const int8_t *)term->weights + group[FIRST_WEIGHT] +
                                    ((i * w->columns + j) * group[INPUTS] + c) * group[OUTPUTS];
                for (k = 0; value && k < group[OUTPUTS]; k++) sums[k] += value * row[k];
            }
        }
}
