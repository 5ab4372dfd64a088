/* ==== The kernels. They are the same for every network. ====
 *
 * The network runs a layer at a time, and a layer runs a pixel at a time, through all timesteps.
 * So only one pixel's membranes exist at once, and only spikes are stored between layers.
 * The timesteps are taken in pairs, and an input that fires in both is added once.
 */

/* Arm's DSP instructions, as on a Cortex-M4, M7 or M33, are used where the compiler offers them. */
#if defined(__GNUC__) && defined(__ARM_FEATURE_SIMD32) && defined(__ARMEL__)
#define ARM_DSP 1
#endif
/* The inner loops need every register, so they are kept out of their callers. */
#ifdef __GNUC__
#define INNER_LOOP static __attribute__((noinline))
#else
#define INNER_LOOP static
#endif

enum {
    BLOCK = 16, /* The output channels of one row of weights. */
    ROW_WORDS = BLOCK * WEIGHT_BITS / 32,
    EXCESS =
        1 << (WEIGHT_BITS - 1), /* A weight is stored with this added, so that it is unsigned. */
    MOST_ROWS = 65535 / (2 * EXCESS - 1), /* So many rows can be summed in 16 bits. */
    LIST_WORDS = 256
};

/* A tensor in memory. Spikes are bits, 32 channels to a word. All else is an array of integers. */
typedef struct {
    const void *data;
    int32_t bytes; /* Of a value: 1 is unsigned, 2 and 4 are signed, 0 is a bit. */
    int32_t row, pixel, step, channel; /* Strides. For bits they count words, and `channel` leads to
                                          the bits of negative spikes, or is 0 if there are none. */
    const int32_t *zero;               /* If set, each channel's values are less this zero point. */
} Map;

/* A number for each channel. Its strides are 0 unless it also differs from pixel to pixel. */
typedef struct {
    const int32_t *values;
    int32_t row, pixel;
} Constant;

/* Where a convolution or a pool reads. Its padding is zeros, which are skipped. */
typedef struct {
    int32_t height, width; /* Of the source. */
    int32_t rows, columns, row_stride, column_stride, row_dilation, column_dilation, top, left;
} Window;

typedef enum {
    ADD_ROWS,       /* A layer of weights on spikes, or on values from 0 to 255. */
    ADD_WIDE_ROWS,  /* The same for any values. On bits, it takes the negative spikes. */
    MULTIPLY_DENSE, /* A small first layer, whose inputs are seldom 0. */
    SCALE_CHANNELS, /* Each channel reads one channel: a shortcut, a pool or a depthwise layer. */
    PICK_ELEMENTS,  /* Each value is one value of the source, from any place. */
    TAKE_MAXIMUM,   /* A max-pool. */
    FOLLOW_MAXIMUM  /* A max-pool on spikes, which gives the growth of the largest spike count. */
} Method;

struct Sum;

/* What one source adds to a sum. */
typedef struct {
    Method method;
    Map source;
    const struct Sum *unstored; /* If set, the source is this sum, computed as it is needed. */
    Window window;
    int32_t first_input, inputs, first_output, outputs;
    const uint32_t *weights;
    const int32_t *gains; /* For each output, if there are no `weights`. */
    const int32_t *picks; /* The input of each output. If not set, it is the one of that number. */
    int32_t *work;
} Term;

/* The sum of some terms and a bias, which may then be scaled and clipped. */
typedef struct Sum {
    int32_t channels, steps; /* With one step, it is the same at all times. */
    int32_t term_count;
    const Term *terms;
    Constant bias, multiplier, shift;
    int32_t low, high;
    int32_t *first, *second; /* Its values at one pixel, for a pair of steps. */
} Sum;

typedef enum { SUBTRACT, RESET_TO_ZERO, TAKE_BACK, PHASE } NeuronKind;

typedef struct {
    NeuronKind kind;
    Constant start, threshold;
    int32_t
        highest; /* The value at which a membrane saturates, or the top level of a phase code. */
    int32_t
        tie_rule; /* For phase codes: bit k % 2 is set if a charge of exactly level k goes down. */
    int32_t *state; /* Each channel's membrane, and then its spike count if it takes spikes back. */
} Neurons;

/* ---- Reading ---- */

static int32_t lowest_bit(uint32_t bits)
{
#if defined(__GNUC__) && defined(__ARM_FEATURE_CLZ)
    return __builtin_ctz(bits);
#else
    /* A de Bruijn sequence has a different top five bits for each shift. */
    static const uint8_t places[32] = {0,  1,  28, 2,  29, 14, 24, 3,  30, 22, 20,
                                       15, 25, 17, 4,  8,  31, 27, 13, 23, 21, 19,
                                       16, 7,  26, 12, 18, 6,  11, 5,  10, 9};
    return places[(uint32_t)((bits & (0u - bits)) * 0x077CB531u) >> 27];
#endif
}

static const int32_t *constant_at(const Constant *constant, int32_t y, int32_t x)
{
    return constant->values + y * constant->row + x * constant->pixel;
}

static int32_t place_of(const Map *map, int32_t y, int32_t x, int32_t t)
{
    return y * map->row + x * map->pixel + t * map->step;
}

/* Copy `count` channels of a pixel to `out`, from the channel `first` on. */
static void read_pixel(const Map *map, int32_t place, int32_t first, int32_t count, int32_t *out)
{
    const int32_t stride = map->channel;
    int32_t c;
    if (map->bytes == 1) {
        const uint8_t *in = (const uint8_t *)map->data + place + first * stride;
        for (c = 0; c < count; c++) out[c] = in[c * stride];
    } else if (map->bytes == 2) {
        const int16_t *in = (const int16_t *)map->data + place + first * stride;
        for (c = 0; c < count; c++) out[c] = in[c * stride];
    } else if (map->bytes == 4) {
        const int32_t *in = (const int32_t *)map->data + place + first * stride;
        for (c = 0; c < count; c++) out[c] = in[c * stride];
    } else {
        for (c = 0; c < count; c++) {
            const uint32_t *word = (const uint32_t *)map->data + place + (first + c) / 32;
            out[c] = (int32_t)(word[0] >> (first + c) % 32 & 1u);
            if (stride) out[c] -= (int32_t)(word[stride] >> (first + c) % 32 & 1u);
        }
    }
    if (map->zero)
        for (c = 0; c < count; c++) out[c] -= map->zero[first + c];
}

/* The taps of a window that lie inside the source, for one pixel of the output. */
typedef struct {
    const Window *window;
    int32_t top, left, i, j; /* The corner in the source, and the row and column in the window. */
    int32_t y, x, number;    /* The present tap's pixel, and its number in the window. */
} Taps;

static Taps taps_at(const Window *w, int32_t y, int32_t x)
{
    const Taps taps = {w, y * w->row_stride - w->top, x * w->column_stride - w->left, 0, -1, 0, 0,
                       -1};
    return taps;
}

static inline int next_tap(Taps *taps)
{
    const Window *w = taps->window;
    do {
        if (++taps->j == w->columns) {
            taps->j = 0;
            if (++taps->i == w->rows) return 0;
        }
        taps->number++;
        taps->y = taps->top + taps->i * w->row_dilation;
        taps->x = taps->left + taps->j * w->column_dilation;
    } while ((uint32_t)taps->y >= (uint32_t)w->height || (uint32_t)taps->x >= (uint32_t)w->width);
    return 1;
}

/* ---- Layers of weights ----
 *
 * The weights are [block of outputs][tap][input][BLOCK outputs], so each input has a row in each
 * block. The inputs that fire in a window are listed once, and that list serves all blocks.
 */

/* Rows to add. An entry is a row's offset in bytes, followed by its factor unless it is a spike's.
 */
typedef struct {
    uint32_t *start, *end;
    uint32_t total;      /* The sum of the factors. */
    int32_t *sums, *too; /* The sums that get the rows. `too` may be null. */
} List;

/* The k-th four weights of a row, one in each byte. */
#if WEIGHT_BITS == 8
#define FOUR_WEIGHTS(row, k) ((row)[k])
#else
#define FOUR_WEIGHTS(row, k) ((row)[(k) / 2] >> (k) % 2 * 4 & 0x0F0F0F0Fu)
#endif
#define ROW_AT(block, offset) ((const uint32_t *)(const void *)((const char *)(block) + (offset)))

/* Four weights are added at once. `all` sums entire words, whose bytes run into each other, and
 * `odd` sums bytes 1 and 3 in 16 bits each. The sums of bytes 0 and 2 follow from those two. */
#ifdef ARM_DSP
static inline uint32_t odd_bytes(uint32_t four)
{
    __asm__("uxtb16 %0, %1, ror #8" : "=r"(four) : "r"(four));
    return four;
}
static inline uint32_t add_odd_bytes(uint32_t odd, uint32_t four)
{
    __asm__("uxtab16 %0, %0, %1, ror #8" : "+r"(odd) : "r"(four));
    return odd;
}
#else
static inline uint32_t odd_bytes(uint32_t four) { return four >> 8 & 0x00FF00FFu; }
static inline uint32_t add_odd_bytes(uint32_t odd, uint32_t four) { return odd + odd_bytes(four); }
#endif
#define ADD_FOUR(k) \
    (all##k += FOUR_WEIGHTS(row, k), odd##k = add_odd_bytes(odd##k, FOUR_WEIGHTS(row, k)))
#define ADD_FOUR_TIMES(k) \
    (all##k += factor * FOUR_WEIGHTS(row, k), odd##k += factor * odd_bytes(FOUR_WEIGHTS(row, k)))

static inline void add_lanes(int32_t *sums, int32_t *too, uint32_t all, uint32_t odd,
                             int32_t excess)
{
    const uint32_t even = all - (odd << 8);
    const int32_t a = (int32_t)(even & 0xFFFFu) - excess, b = (int32_t)(odd & 0xFFFFu) - excess;
    const int32_t c = (int32_t)(even >> 16) - excess, d = (int32_t)(odd >> 16) - excess;
    sums[0] += a, sums[1] += b, sums[2] += c, sums[3] += d;
    if (too) too[0] += a, too[1] += b, too[2] += c, too[3] += d;
}

INNER_LOOP void add_rows(const uint32_t *block, const List *list, int32_t first, int are_spikes)
{
    uint32_t all0 = 0, all1 = 0, all2 = 0, all3 = 0, odd0 = 0, odd1 = 0, odd2 = 0, odd3 = 0;
    const uint32_t *entry = list->start, *const end = list->end;
    if (are_spikes) {
        do {
            const uint32_t *row = ROW_AT(block, *entry++);
            ADD_FOUR(0), ADD_FOUR(1), ADD_FOUR(2), ADD_FOUR(3);
        } while (entry != end);
    } else {
        do {
            const uint32_t *row = ROW_AT(block, entry[0]), factor = entry[1];
            ADD_FOUR_TIMES(0), ADD_FOUR_TIMES(1), ADD_FOUR_TIMES(2), ADD_FOUR_TIMES(3);
        } while ((entry += 2) != end);
    }
    {
        int32_t *sums = list->sums + first, *too = list->too ? list->too + first : 0;
        const int32_t excess = (int32_t)list->total * EXCESS;
        add_lanes(sums, too, all0, odd0, excess);
        add_lanes(sums + 4, too ? too + 4 : 0, all1, odd1, excess);
        add_lanes(sums + 8, too ? too + 8 : 0, all2, odd2, excess);
        add_lanes(sums + 12, too ? too + 12 : 0, all3, odd3, excess);
    }
}

/* The same for factors of any size or sign, with 32 bits for each sum. */
INNER_LOOP void add_wide_rows(const uint32_t *block, const List *list, int32_t first)
{
    const uint32_t excess = list->total * EXCESS;
    int32_t k;
    for (k = 0; k < BLOCK / 4; k++) {
        uint32_t a = 0u - excess, b = a, c = a, d = a;
        const uint32_t *entry;
        int32_t *sums = list->sums + first + 4 * k;
        for (entry = list->start; entry != list->end; entry += 2) {
            const uint32_t four = FOUR_WEIGHTS(ROW_AT(block, entry[0]), k), factor = entry[1];
            a += factor * (four & 0xFFu), b += factor * (four >> 8 & 0xFFu);
            c += factor * (four >> 16 & 0xFFu), d += factor * (four >> 24);
        }
        sums[0] += (int32_t)a, sums[1] += (int32_t)b, sums[2] += (int32_t)c, sums[3] += (int32_t)d;
    }
}

/* Add the list's rows in every block, and empty it. */
static void flush(const Term *term, List *list)
{
    const int32_t block_words = term->window.rows * term->window.columns * term->inputs * ROW_WORDS;
    const uint32_t *block = term->weights;
    int32_t first;
    if (list->end == list->start) return;
    for (first = 0; first < term->outputs; first += BLOCK, block += block_words) {
        if (term->method == ADD_WIDE_ROWS) add_wide_rows(block, list, first);
        else add_rows(block, list, first, term->source.bytes == 0);
    }
    list->end = list->start;
    list->total = 0;
}

static inline void list_value(const Term *term, List *list, uint32_t offset, int32_t value)
{
    const int overflows = term->method == ADD_ROWS && list->total + (uint32_t)value > MOST_ROWS;
    if (overflows || list->end == list->start + LIST_WORDS) flush(term, list);
    list->end[0] = offset;
    list->end[1] = (uint32_t)value;
    list->end += 2;
    list->total += (uint32_t)value;
}

static inline void list_spikes(const Term *term, List *list, uint32_t offset, uint32_t bits)
{
    uint32_t *end = list->end;
    if (!bits) return;
    do *end++ = offset + (uint32_t)lowest_bit(bits) * (4 * ROW_WORDS);
    while ((bits &= bits - 1) != 0);
    list->total = (uint32_t)((list->end = end) - list->start);
    if (list->total > LIST_WORDS - 32) flush(term, list);
}

/* List one pixel's spikes, or its negative ones, for two steps. */
static inline void list_bits(const Term *term, List *lists, uint32_t offset, int32_t now,
                             int32_t next)
{
    const int negative = term->method == ADD_WIDE_ROWS;
    const uint32_t *words =
        (const uint32_t *)term->source.data + (negative ? term->source.channel : 0);
    const int32_t first = term->first_input, end = first + term->inputs;
    int32_t c;
    for (c = first & ~31; c < end; c += 32) {
        const uint32_t row = offset + (uint32_t)(c - first) * (4 * ROW_WORDS);
        uint32_t mask = c < first ? ~0u << (first - c) : ~0u, a, b;
        if (end - c < 32) mask &= ~(~0u << (end - c));
        a = words[now + c / 32] & mask;
        b = words[next + c / 32] & mask;
        if (negative) {
            for (; a; a &= a - 1)
                list_value(term, &lists[1], row + (uint32_t)lowest_bit(a) * (4 * ROW_WORDS), -1);
            if (!lists[2].sums) continue;
            for (; b; b &= b - 1)
                list_value(term, &lists[2], row + (uint32_t)lowest_bit(b) * (4 * ROW_WORDS), -1);
        } else {
            list_spikes(term, &lists[0], row, a & b);
            list_spikes(term, &lists[1], row, a & ~b);
            list_spikes(term, &lists[2], row, b & ~a);
        }
    }
}

/* List one pixel's bytes for a single step, as with phase codes. */
INNER_LOOP void list_bytes(const Term *term, List *list, uint32_t offset, const uint8_t *values)
{
    const uint8_t *const last = values + term->inputs;
    uint32_t *end = list->end, *const full = list->start + LIST_WORDS, total = list->total;
    do {
        const uint32_t value = *values++;
        if (value) {
            if (total + value > MOST_ROWS || end == full) {
                list->end = end, list->total = total;
                flush(term, list);
                end = list->start, total = 0;
            }
            end[0] = offset, end[1] = value;
            end += 2, total += value;
        }
        offset += 4 * ROW_WORDS;
    } while (values != last);
    list->end = end, list->total = total;
}

/* List one pixel's values for two steps. What two small values share goes to the first list. */
static inline void list_values(const Term *term, List *lists, uint32_t offset, int32_t now,
                               int32_t next)
{
    const int32_t count = term->inputs;
    int32_t c;
    if (term->method == ADD_ROWS) {
        const uint8_t *a = (const uint8_t *)term->source.data + now + term->first_input;
        const uint8_t *b = a + (next - now);
        if (a == b) {
            list_bytes(term, &lists[0], offset, a);
            return;
        }
        for (c = 0; c < count; c++, offset += 4 * ROW_WORDS) {
            const int32_t first = a[c], second = b[c], shared = first < second ? first : second;
            if (shared) list_value(term, &lists[0], offset, shared);
            if (first > second) list_value(term, &lists[1], offset, first - second);
            else if (first < second) list_value(term, &lists[2], offset, second - first);
        }
    } else {
        int32_t *values = term->work + 3 * LIST_WORDS, k;
        for (k = 1; k <= 2 && lists[k].sums; k++) {
            read_pixel(&term->source, k == 1 ? now : next, term->first_input, count, values);
            for (c = 0; c < count; c++)
                if (values[c])
                    list_value(term, &lists[k], offset + (uint32_t)c * (4 * ROW_WORDS), values[c]);
        }
    }
}

/* `second` is null, and `next` is `now`, if there is only one step to compute. */
static void add_layer(const Term *term, Taps taps, int32_t now, int32_t next, int32_t *first,
                      int32_t *second)
{
    uint32_t *const work = (uint32_t *)term->work;
    /* The inputs of both steps, of the first alone, and of the second alone. */
    List lists[3] = {{work, work, 0, first, second},
                     {work + LIST_WORDS, work + LIST_WORDS, 0, first, 0},
                     {work + 2 * LIST_WORDS, work + 2 * LIST_WORDS, 0, second, 0}};
    const Map *source = &term->source;
    while (next_tap(&taps)) {
        const uint32_t offset = (uint32_t)(taps.number * term->inputs) * (4 * ROW_WORDS);
        const int32_t place = place_of(source, taps.y, taps.x, 0);
        const int32_t a = place + now * source->step, b = place + next * source->step;
        if (source->bytes == 0) list_bits(term, lists, offset, a, b);
        else list_values(term, lists, offset, a, b);
    }
    flush(term, &lists[0]);
    flush(term, &lists[1]);
    flush(term, &lists[2]);
}

/* ---- A dense first layer ----
 *
 * Its weights are [block of 8 outputs][pair of inputs][8 outputs], with two 16-bit halves to a
 * word.
 */

/* Add the products of a pair of inputs to two outputs. */
#ifdef ARM_DSP
#define MULTIPLY_PAIR(j, k) \
    __asm__("smlad %0, %2, %4, %0\n\tsmlad %1, %3, %4, %1" \
            : "+&r"(s##j), "+r"(s##k) \
            : "r"(w[j]), "r"(w[k]), "r"(pair))
#else
#define MULTIPLY_PAIR(j, k) \
    (s##j += (int16_t)w[j] * a + (int16_t)(w[j] >> 16) * b, \
     s##k += (int16_t)w[k] * a + (int16_t)(w[k] >> 16) * b)
#endif

INNER_LOOP void multiply_block(const uint32_t *w, const int16_t *inputs, const int16_t *end,
                               int32_t *sums)
{
    int32_t s0 = sums[0], s1 = sums[1], s2 = sums[2], s3 = sums[3];
    int32_t s4 = sums[4], s5 = sums[5], s6 = sums[6], s7 = sums[7];
    do {
#ifdef ARM_DSP
        uint32_t pair;
        memcpy(&pair, inputs, sizeof pair);
#else
        const int32_t a = inputs[0], b = inputs[1];
#endif
        MULTIPLY_PAIR(0, 1);
        MULTIPLY_PAIR(2, 3);
        MULTIPLY_PAIR(4, 5);
        MULTIPLY_PAIR(6, 7);
        w += 8;
    } while ((inputs += 2) != end);
    sums[0] = s0, sums[1] = s1, sums[2] = s2, sums[3] = s3;
    sums[4] = s4, sums[5] = s5, sums[6] = s6, sums[7] = s7;
}

INNER_LOOP void multiply_dense(const Term *term, Taps taps, int32_t *sums)
{
    const Map map = term->source;
    const int32_t count = term->inputs;
    const int32_t size = (term->window.rows * term->window.columns * count + 1) & ~1;
    int16_t *const inputs = (int16_t *)term->work, *filled = inputs;
    int32_t first;
    while (next_tap(&taps)) {
        const int32_t *zero = map.zero;
        int32_t place = place_of(&map, taps.y, taps.x, 0);
        while (filled != inputs + taps.number * count) *filled++ = 0;
        do {
            *filled++ = (int16_t)(((const uint8_t *)map.data)[place] - *zero++);
            place += map.channel;
        } while (zero != map.zero + count);
    }
    while (filled != inputs + size) *filled++ = 0;
    for (first = 0; first < term->outputs; first += 8)
        multiply_block(term->weights + first * size / 2, inputs, inputs + size, sums + first);
}

/* ---- Shortcuts, pools and depthwise layers ---- */

static void compute(const Sum *sum, int32_t y, int32_t x, int32_t t);

/* The source's values at a tap. For an unstored sum, `compute` must have been called there. */
static const int32_t *source_at(const Term *term, const Taps *taps, int32_t t, int is_second)
{
    if (term->unstored) return is_second ? term->unstored->second : term->unstored->first;
    read_pixel(&term->source, place_of(&term->source, taps->y, taps->x, t), 0, term->inputs,
               term->work);
    return term->work;
}

static void add_channels(const Term *term, const Taps *taps, int32_t t, int is_second,
                         int32_t *sums)
{
    const int32_t *gains = term->gains, *picks = term->picks, *in, count = term->outputs;
    const Map *map = &term->source;
    int32_t c;
    if (gains && !picks && !term->unstored && map->bytes == 0 && map->channel == 0) {
        const uint32_t *words = (const uint32_t *)map->data + place_of(map, taps->y, taps->x, t);
        for (c = 0; c < count; c += 32) {
            uint32_t bits;
            for (bits = *words++; bits; bits &= bits - 1) {
                const int32_t fired = c + lowest_bit(bits);
                sums[fired] += gains[fired];
            }
        }
        return;
    }
    in = source_at(term, taps, t, is_second);
    if (gains && !picks) {
        for (c = 0; c < count; c++) sums[c] += gains[c] * in[c];
    } else if (gains) {
        for (c = 0; c < count; c++) sums[c] += gains[c] * in[picks[c]];
    } else {
        for (c = 0; c < count; c++) {
            const uint32_t bit = (uint32_t)(taps->number * count + c) * WEIGHT_BITS;
            const int32_t weight =
                (int32_t)(term->weights[bit / 32] >> bit % 32 & (2u * EXCESS - 1u));
            sums[c] += (weight - EXCESS) * in[picks ? picks[c] : c];
        }
    }
}

/* For each element of the output, `picks` has its source pixel * inputs + its channel, or -1. */
static void pick_elements(const Term *term, int32_t pixel, int32_t t, int32_t *sums)
{
    const int32_t *pick = term->picks + pixel * term->outputs, width = term->window.width;
    int32_t c, value;
    for (c = 0; c < term->outputs; c++) {
        const int32_t from = pick[c] / term->inputs;
        if (pick[c] < 0) continue;
        read_pixel(&term->source, place_of(&term->source, from / width, from % width, t),
                   pick[c] % term->inputs, 1, &value);
        sums[c] += term->gains[c] * value;
    }
}

static void take_maximum(const Term *term, Taps taps, int32_t *largest)
{
    const int32_t count = term->outputs;
    int32_t c;
    for (c = 0; c < count; c++) largest[c] = INT32_MIN;
    while (next_tap(&taps)) {
        const int32_t *in;
        if (term->unstored) compute(term->unstored, taps.y, taps.x, 0);
        in = source_at(term, &taps, 0, 0);
        for (c = 0; c < count; c++)
            if (in[c] > largest[c]) largest[c] = in[c];
    }
}

/* After one pixel's values, `work` holds the largest count of each channel, and each tap's counts.
 */
static void follow_maximum(const Term *term, Taps taps, int32_t t, int32_t *growth)
{
    const int32_t count = term->outputs;
    int32_t *largest = term->work + count, c;
    for (c = 0; c < count; c++) growth[c] = INT32_MIN;
    while (next_tap(&taps)) {
        const int32_t *in = source_at(term, &taps, t, 0);
        int32_t *totals = largest + (1 + taps.number) * count;
        for (c = 0; c < count; c++) {
            totals[c] = in[c] + (t ? totals[c] : 0);
            if (totals[c] > growth[c]) growth[c] = totals[c];
        }
    }
    for (c = 0; c < count; c++) {
        const int32_t before = t ? largest[c] : 0;
        largest[c] = growth[c];
        growth[c] -= before;
    }
}

/* ---- Sums ---- */

static uint64_t shift_rounded(uint64_t value, int32_t shift)
{
    const uint64_t half = (uint64_t)1 << shift >> 1;
    return shift ? (value + half - 1 + (value >> shift & 1)) >> shift : value;
}

/* value * multiplier / 2^shift, as the compiled file gives it: the product is first rounded to the
 * 24 bits of a float32, and then to an integer. Both times a tie goes to the even number. */
static int32_t rescale(int32_t value, int32_t multiplier, int32_t shift)
{
    const int64_t product = (int64_t)value * multiplier;
    uint64_t size = (uint64_t)(product < 0 ? -product : product);
    const uint64_t error = (size >> 24) + 1, below = size > error ? size - error : 0;
    if (shift_rounded(below, shift) != shift_rounded(size + error, shift)) {
        int32_t excess = 0;
        while (size >> excess >> 24) excess++;
        size = shift_rounded(size, excess) << excess;
    }
    return (product < 0 ? -1 : 1) * (int32_t)shift_rounded(size, shift);
}

static void finish(const Sum *sum, int32_t y, int32_t x, int32_t *values)
{
    const int32_t count = sum->channels, low = sum->low, high = sum->high;
    int32_t c;
    if (sum->multiplier.values) {
        const int32_t *multiplier = constant_at(&sum->multiplier, y, x);
        const int32_t *shift = constant_at(&sum->shift, y, x);
        for (c = 0; c < count; c++) values[c] = rescale(values[c], multiplier[c], shift[c]);
    }
    if (low < high)
        for (c = 0; c < count; c++)
            values[c] = values[c] < low ? low : values[c] > high ? high : values[c];
}

/* Compute one pixel of a sum for the steps t and t + 1. If t is the last, `second` is left stale.
 */
static void compute(const Sum *sum, int32_t y, int32_t x, int32_t t)
{
    const int32_t now = sum->steps > 1 ? t : 0, next = now + (now + 1 < sum->steps);
    int32_t *const first = sum->first, *const second = next > now ? sum->second : 0;
    const size_t bytes = (size_t)sum->channels * sizeof *first;
    const Term *term;
    if (sum->bias.values) {
        memcpy(first, constant_at(&sum->bias, y, x), bytes);
        if (second) memcpy(second, first, bytes);
    }
    for (term = sum->terms; term != sum->terms + sum->term_count; term++) {
        int32_t *const a = first + term->first_output, *const b =
                                                           second ? second + term->first_output : 0;
        Taps taps = taps_at(&term->window, y, x);
        switch (term->method) {
        case ADD_ROWS:
        case ADD_WIDE_ROWS: add_layer(term, taps, now, next, a, b); break;
        case MULTIPLY_DENSE: multiply_dense(term, taps, a); break;
        case TAKE_MAXIMUM: take_maximum(term, taps, a); break;
        case FOLLOW_MAXIMUM:
            follow_maximum(term, taps, now, a);
            if (b) follow_maximum(term, taps, next, b);
            break;
        case PICK_ELEMENTS:
            pick_elements(term, y * term->window.columns + x, now, a);
            if (b) pick_elements(term, y * term->window.columns + x, next, b);
            break;
        case SCALE_CHANNELS:
            while (next_tap(&taps)) {
                if (term->unstored) compute(term->unstored, taps.y, taps.x, now);
                add_channels(term, &taps, now, 0, a);
                if (b) add_channels(term, &taps, next, 1, b);
            }
        }
    }
    finish(sum, y, x, first);
    if (second) finish(sum, y, x, second);
}

/* ---- Neurons ---- */

static inline int32_t saturated(int32_t value, int32_t highest)
{
    if ((uint32_t)value + (uint32_t)highest + 1u <= 2u * (uint32_t)highest + 1u) return value;
    return value < 0 ? -highest - 1 : highest;
}

/* Charge and fire up to 32 neurons for one step, and return their spikes. */
INNER_LOOP uint32_t fire(const Neurons *neurons, const int32_t *before, const int32_t *current,
                         const int32_t *threshold, int32_t *after, int32_t count)
{
    const int32_t highest = neurons->highest, kept = neurons->kind == RESET_TO_ZERO ? 0 : -1;
    const int32_t *const end = current + count;
    uint32_t spikes = 0, bit = 1;
    do {
        const int32_t membrane = saturated(*before++ + *current++, highest),
                      left = membrane - *threshold++;
        *after = membrane;
        if (left >= 0) spikes |= bit, *after = left & kept;
        after++, bit <<= 1;
    } while (current != end);
    return spikes;
}

/* After `fire`: a neuron that has fired more than it took back sends -1 if its membrane is below 0.
 */
static uint32_t take_back(uint32_t fired, const int32_t *threshold, int32_t *membrane,
                          int32_t *sent, int32_t count)
{
    uint32_t spikes = 0;
    int32_t c;
    for (c = 0; c < count; c++) {
        sent[c] += (int32_t)(fired >> c & 1u);
        if (membrane[c] < 0 && sent[c] > 0)
            spikes |= (uint32_t)1 << c, membrane[c] += threshold[c], sent[c]--;
    }
    return spikes;
}

static void fire_pixel(const Neurons *neurons, int32_t channels, int32_t y, int32_t x, int32_t t,
                       const int32_t *current, const Map *map, uint32_t *spikes)
{
    const int32_t *threshold = constant_at(&neurons->threshold, y, x);
    const int32_t *before = t ? neurons->state : constant_at(&neurons->start, y, x);
    int32_t *membrane = neurons->state, *sent = membrane + channels, c;
    if (neurons->kind == TAKE_BACK && t == 0) memset(sent, 0, (size_t)channels * sizeof *sent);
    for (c = 0; c < channels; c += 32, spikes++) {
        const int32_t count = channels - c < 32 ? channels - c : 32;
        *spikes = fire(neurons, before + c, current + c, threshold + c, membrane + c, count);
        if (neurons->kind == TAKE_BACK)
            spikes[map->channel] = take_back(*spikes, threshold + c, membrane + c, sent + c, count);
    }
}

/* Phase coding: each charge becomes its level, whose bits are the spikes of the T steps. */
static void find_levels(const Neurons *neurons, int32_t channels, int32_t y, int32_t x,
                        int32_t *values)
{
    const int32_t *start = constant_at(&neurons->start, y, x), highest = neurons->highest;
    const int32_t *threshold = constant_at(&neurons->threshold, y, x);
    int32_t c;
    for (c = 0; c < channels; c++) {
        const int32_t charge = start[c] + values[c];
        int32_t level = 0;
        if (charge >= threshold[c]) {
            level = (int32_t)((uint32_t)charge / (uint32_t)threshold[c]);
            if (level * threshold[c] == charge) level -= neurons->tie_rule >> (level & 1) & 1;
        }
        values[c] = level < highest ? level : highest;
    }
}

/* ---- Layers ---- */

static void write_pixel(const Map *map, void *data, int32_t place, const int32_t *values,
                        int32_t count)
{
    int32_t c;
    if (map->bytes == 1)
        for (c = 0; c < count; c++) ((uint8_t *)data)[place + c] = (uint8_t)values[c];
    else if (map->bytes == 2)
        for (c = 0; c < count; c++) ((int16_t *)data)[place + c] = (int16_t)values[c];
    else memcpy((int32_t *)data + place, values, (size_t)count * sizeof *values);
}

/* Compute a sum at every pixel and step, and store it in `data`, or the spikes of `neurons` if set.
 */
static void run_layer(const Sum *sum, const Neurons *neurons, const Map *map, void *data,
                      int32_t height, int32_t width, int32_t steps)
{
    int32_t y, x, t;
    for (y = 0; y < height; y++)
        for (x = 0; x < width; x++)
            for (t = 0; t < steps; t++) {
                int32_t *values = t % 2 ? sum->second : sum->first;
                const int32_t place = place_of(map, y, x, t);
                if (t % 2 == 0 && t < sum->steps) compute(sum, y, x, t);
                if (neurons && neurons->kind != PHASE) {
                    fire_pixel(neurons, sum->channels, y, x, t, values, map,
                               (uint32_t *)data + place);
                    continue;
                }
                if (neurons) find_levels(neurons, sum->channels, y, x, values);
                write_pixel(map, data, place, values, sum->channels);
            }
}

/* An output is the mean of a sum over the steps, times a scale and plus an offset. */
typedef struct {
    int32_t height, width;
    int32_t row, pixel, channel; /* The strides of the output. */
    const float *scale, *offset; /* For each channel, or for each element if `by_element`. */
    int32_t by_element;
    int32_t *totals;
} Readout;

static void read_out(const Sum *sum, const Readout *r, float *output)
{
    int32_t y, x, t, c;
    for (y = 0; y < r->height; y++)
        for (x = 0; x < r->width; x++) {
            memset(r->totals, 0, (size_t)sum->channels * sizeof *r->totals);
            for (t = 0; t < sum->steps; t++) {
                if (t % 2 == 0) compute(sum, y, x, t);
                for (c = 0; c < sum->channels; c++)
                    r->totals[c] += t % 2 ? sum->second[c] : sum->first[c];
            }
            for (c = 0; c < sum->channels; c++) {
                const int32_t at = y * r->row + x * r->pixel + c * r->channel,
                              k = r->by_element ? at : c;
                output[at] = (float)r->totals[c] / (float)sum->steps * r->scale[k] + r->offset[k];
            }
        }
}
