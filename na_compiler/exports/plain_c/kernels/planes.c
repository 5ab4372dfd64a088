//: gather_plane load_taps convolve_plane
/* ---- Depthwise layers ----
 *
 * These skip nothing, and run a channel at a time, so that its weights stay in registers. A band of
 * the channel's rows is first copied into a plane of 16-bit values, with its padding. The width
 * of that plane is even.
 */
SPECIALISED void gather_plane(const Term *term, Pixel p, int32_t channel)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    const int32_t c = term->picks ? term->picks[channel] : channel, top = row_of(w, p.y, 0);
    const int32_t from = w->left < 0 ? -w->left : 0;
    const int32_t to = w->width < term->pitch - w->left ? w->width : term->pitch - w->left;
    const int32_t end = top + term->plane_rows < w->height ? top + term->plane_rows : w->height;
    Half *const plane = (Half *)(p.arena + term->work);
    int32_t y, x;
    if (channel == 0) memset(plane, 0, (size_t)(term->plane_rows * term->pitch) * sizeof *plane);
    for (y = top < 0 ? 0 : top; y < end; y++) {
        /* Through `volatile`, or the compiler spends more on joining the stores than that saves. */
        volatile Half *const row = plane + (y - top) * term->pitch + (from + w->left);
#define SOURCE(k) (Half) value_at(map, p, place_of(map, y, x + k, 0), c)
        UNROLL(3)
        for (x = from; x + 4 <= to; x += 4) {
            const Half a = SOURCE(0), b = SOURCE(1), d = SOURCE(2), e = SOURCE(3);
            row[x - from] = a, row[x - from + 1] = b, row[x - from + 2] = d, row[x - from + 3] = e;
        }
        UNROLL(3)
        for (; x < to; x++) row[x - from] = SOURCE(0);
    }
}

/* With DSP instructions, each tap gets the weight of its right neighbour as its high half. */
SPECIALISED void load_taps(const Term *term, int32_t channel, int32_t *taps)
{
    const int32_t columns = term->window.columns, count = term->window.rows * columns;
    const int8_t *weights = (const int8_t *)term->weights + channel * count;
    int32_t k;
    UNROLL(64)
    for (k = 0; k < count; k++) {
        taps[k] = weights[k];
#ifdef ARM_DSP
        if (k % columns + 1 < columns)
            __asm__("pkhbt %0, %0, %1, lsl #16" : "+r"(taps[k]) : "r"((int32_t)weights[k + 1]));
#endif
    }
}

/* The sums of `count` neighbouring outputs, which is 1 or 2. The first one's x is even. */
SPECIALISED void convolve_plane(const Term *term, const Half *corner, const int32_t *taps,
                                int32_t count, int32_t *sums)
{
    const Window *w = &term->window;
    int32_t i, j, k;
    sums[0] = sums[1] = 0;
    UNROLL(16)
    for (i = 0; i < w->rows; i++, taps += w->columns) {
        const Half *row = corner + i * w->row_dilation * term->pitch;
        UNROLL(64)
        for (j = 0; j < w->columns; j++) {
            UNROLL(2)
            for (k = 0; k < count; k++) {
                const int32_t x = k * w->column_stride + j * w->column_dilation;
#ifdef ARM_DSP
                /* A word holds two neighbours, which two neighbouring taps take at once. */
                const int joins = w->column_dilation == 1;
                int32_t two;
                memcpy(&two, __builtin_assume_aligned(row + (x & -2), 4), sizeof two);
#define FIRST_PRODUCT(name) __asm__(name " %0, %1, %2" : "=r"(sums[k]) : "r"(two), "r"(taps[0]))
#define PRODUCT(name, tap) __asm__(name " %0, %1, %2, %0" : "+r"(sums[k]) : "r"(two), "r"(tap))
                if (i == 0 && j == 0) {
                    if (x & 1) FIRST_PRODUCT("smultb");
                    else if (joins && w->columns > 1) FIRST_PRODUCT("smuad");
                    else FIRST_PRODUCT("smulbb");
                } else if (x & 1) {
                    if (!joins || j == 0) PRODUCT("smlatb", taps[j]);
                } else if (joins && j + 1 < w->columns) PRODUCT("smlad", taps[j]);
                else if (j) PRODUCT("smlabt", taps[j - 1]);
                else PRODUCT("smlabb", taps[j]);
#else
                sums[k] += row[x] * taps[j];
#endif
            }
        }
    }
}
