/* ==== The kernels that this network uses ====
 *
 * The network runs a layer at a time, and most layers run a pixel at a time, through all timesteps.
 * So only one pixel's membranes exist at once, and only spikes are stored between layers.
 * The timesteps are taken in pairs, and an input that fires in both is added once.
 */

/* Arm's DSP instructions, as on a Cortex-M4, M7 or M33, are used where the compiler offers them.
 * Define NA_PORTABLE to get the portable C that stands beside each use. */
#if defined(__GNUC__) && defined(__ARM_FEATURE_SIMD32) && defined(__thumb2__) && \
    defined(__ARMEL__) && !defined(NA_PORTABLE)
#define ARM_DSP 1
#endif

/* A SPECIALISED function is copied into each layer, where all its sizes are constants. A SEPARATE
 * one exists once. Without optimisation nothing is copied, since that would only fill the stack. */
#if defined(__GNUC__) && defined(__OPTIMIZE__)
#define SPECIALISED static inline __attribute__((always_inline))
#else
#define SPECIALISED static
#endif
#ifdef __GNUC__
#define SEPARATE static __attribute__((noinline))
#define SELDOM(condition) __builtin_expect(condition, 0)
typedef int16_t __attribute__((may_alias)) Half;
#else
#define SEPARATE static
#define SELDOM(condition) (condition)
typedef int16_t Half;
#endif
#if defined(__GNUC__) && __GNUC__ >= 8
#define PRAGMA(text) _Pragma(#text)
#define UNROLL(times) PRAGMA(GCC unroll times)
#else
#define UNROLL(times)
#endif

//: Pixel
/* A sum's place in its map, and its values there for the steps t and t + 1. */
typedef struct {
    const uint8_t *input;
    int32_t *arena;
    int32_t y, x, t;
    int32_t *first, *second; /* `second` is null if t is the last step. */
} Pixel;

//: Map
/* A tensor in memory. Single spikes are bits, 32 channels to a word. All else is integers. */
typedef struct {
    int32_t at;    /* Its first word in the arena, or -1 for the caller's input. */
    int32_t bytes; /* Of a value: 1 is unsigned, 2 and 4 are signed, 0 is a bit. */
    int32_t row, pixel, step, channel; /* Strides. For bits they count words, and `channel` leads to
                                          the bits of negative spikes, or is 0 if there are none. */
    const int32_t *zero;               /* If set, each channel's values are less this zero point. */
    /* If set, the map is not stored. This computes one pixel of it, for a pair of steps. */
    void (*compute)(const uint8_t *input, int32_t *arena, int32_t y, int32_t x, int32_t t);
} Map;

//: Window
/* Where a convolution or a pool reads. Its padding is zeros. */
typedef struct {
    int32_t height, width; /* Of the source. */
    int32_t rows, columns, row_stride, column_stride, row_dilation, column_dilation, top, left;
} Window;

//: Term
/* What one source adds to a sum. */
typedef struct {
    Map source;
    Window window;
    int32_t inputs, outputs;
    int32_t sets; /* If 1, it sets the sum and does not add to it. */
    int32_t work; /* The first word of its working memory in the arena. */
    int32_t excess, most; /* For lists: what each weight has added, and the most levels in a run. */
    int32_t list_words, batch_words; /* The size of the lists, and of what is listed at once. */
    int32_t chunk, is_chunked; /* For dense layers: the most inputs at once, and if there are more. */
    int32_t plane_rows, pitch; /* The height and the width of a plane. */
    const void *weights;
    const int32_t *groups; /* Each has its first input, inputs, first output, outputs and weight. */
    int32_t group_count;
    const int32_t *gains; /* For each output. If not set, they are 1. */
    const int32_t *picks; /* The input of each output. If not set, it is the one of that number. */
} Term;
enum { FIRST_INPUT, INPUTS, FIRST_OUTPUT, OUTPUTS, FIRST_WEIGHT, GROUP_WORDS };

//: data_of
SPECIALISED const void *data_of(const Map *map, Pixel p)
{
    return map->at < 0 ? (const void *)p.input : (const void *)(p.arena + map->at);
}

//: place_of
SPECIALISED int32_t place_of(const Map *map, int32_t y, int32_t x, int32_t t)
{
    return y * map->row + x * map->pixel + (map->compute ? t & 1 : t) * map->step;
}

//: value_at
SPECIALISED int32_t value_at(const Map *map, Pixel p, int32_t place, int32_t c)
{
    const void *data = data_of(map, p);
    const int32_t at = place + c * map->channel;
    if (map->bytes == 0) {
        const uint32_t *word = (const uint32_t *)data + place + (c >> 5);
        const int32_t negative = map->channel ? (int32_t)(word[map->channel] >> (c & 31) & 1) : 0;
        return (int32_t)(word[0] >> (c & 31) & 1) - negative;
    }
    if (map->bytes == 1) return ((const uint8_t *)data)[at] - (map->zero ? map->zero[c] : 0);
    return map->bytes == 2 ? ((const Half *)data)[at] : ((const int32_t *)data)[at];
}

//: row_of column_of is_inside
#define row_of(w, y, i) ((y) * (w)->row_stride - (w)->top + (i) * (w)->row_dilation)
#define column_of(w, x, j) ((x) * (w)->column_stride - (w)->left + (j) * (w)->column_dilation)
#define is_inside(place, size) ((uint32_t)(place) < (uint32_t)(size))

//: FOR_TAPS
/* Runs a statement for each tap of a window that lies inside the source, at the pixel (y, x). */
#define FOR_TAPS(w, p) \
    for (i = 0; i < (w)->rows; i++) \
        if (y = row_of(w, (p).y, i), is_inside(y, (w)->height)) \
            for (j = 0; j < (w)->columns; j++) \
                if (x = column_of(w, (p).x, j), is_inside(x, (w)->width))

//: lowest_bit
SPECIALISED int32_t lowest_bit(uint32_t bits)
{
#if defined(__GNUC__) && defined(__ARM_FEATURE_CLZ)
    return __builtin_ctz(bits);
#else
    /* A de Bruijn sequence has a different top five bits for each shift. */
    static const uint8_t places[32] = {0,  1,  28, 2,  29, 14, 24, 3,  30, 22, 20,
                                       15, 25, 17, 4,  8,  31, 27, 13, 23, 21, 19,
                                       16, 7,  26, 12, 18, 6,  11, 5,  10, 9};
    return places[(uint32_t)((bits & (0 - bits)) * UINT32_C(0x077CB531)) >> 27];
#endif
}

//: begin_sum
/* Set a sum to its bias, or to 0 if that is null. */
SPECIALISED void begin_sum(Pixel p, const int32_t *bias, int32_t channels)
{
    int32_t c;
    UNROLL(4)
    for (c = 0; c < channels; c++) {
        /* Through `volatile`, or the loop becomes a call to a memset that may go byte by byte. */
        const int32_t value = bias ? bias[c] : 0;
        ((volatile int32_t *)p.first)[c] = value;
        if (p.second) ((volatile int32_t *)p.second)[c] = value;
    }
}

//: add_sums
/* Add or subtract some sums. `count` is a multiple of 4. */
SEPARATE void add_sums(int32_t *sums, const int32_t *more, int32_t count, int32_t sign)
{
    const int32_t *const end = more + count;
    do {
        const int32_t a = more[0], b = more[1], c = more[2], d = more[3];
        const int32_t e = sums[0], f = sums[1], g = sums[2], h = sums[3];
        sums[0] = e + sign * a, sums[1] = f + sign * b;
        sums[2] = g + sign * c, sums[3] = h + sign * d;
        sums += 4;
    } while ((more += 4) != end);
}

//: clipped
SPECIALISED int32_t clipped(int32_t value, int32_t low, int32_t high)
{
    value = value < low ? low : value;
    return value > high ? high : value;
}

//: rescaled
SPECIALISED uint64_t shift_rounded(uint64_t value, int32_t shift)
{
    const uint64_t half = (uint64_t)1 << shift >> 1;
    return shift ? (value + half - 1 + (value >> shift & 1)) >> shift : value;
}

/* value * multiplier / 2^shift, as the compiled file gives it: the product is first rounded to the
 * 24 bits of a float32, and then to an integer. Both times a tie goes to the even number. */
SEPARATE int32_t rescaled(int32_t value, int32_t multiplier, int32_t shift)
{
    const int64_t product = (int64_t)value * multiplier;
    uint64_t size = (uint64_t)(product < 0 ? -product : product);
    int32_t excess = 0;
    uint32_t top;
    for (top = (uint32_t)(size >> 24); top >> 8; top >>= 8) excess += 8;
    for (; top; top >>= 1) excess++;
    size = shift_rounded(shift_rounded(size, excess) << excess, shift);
    return product < 0 ? -(int32_t)size : (int32_t)size;
}

//: shifted
/* value / 2^shift, with a tie going to the even number. */
SPECIALISED int32_t shifted(int32_t value, int32_t shift)
{
    return (value + ((int32_t)1 << shift >> 1) - 1 + (value >> shift & 1)) >> shift;
}
