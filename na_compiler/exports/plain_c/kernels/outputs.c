//: Cell
/* An output is first an integer sum, and then becomes a float in the same place. */
typedef union {
    int32_t sum;
    float value;
} Cell;

//: bits_of
SPECIALISED uint32_t bits_of(float value)
{
    Cell cell;
    cell.value = value;
    return (uint32_t)cell.sum;
}

//: nearest
/* The nearest integer, with a tie going to the even one. It saturates at 2^23. */
SEPARATE int32_t nearest(float value)
{
    const uint32_t bits = bits_of(value), digits = (bits & 0x7FFFFF) | 0x800000;
    const int32_t shift = 150 - (int32_t)(bits >> 23 & 255);
    const int32_t size = shift > 24 ? 0 : shift < 1 ? 0x800000 : shifted((int32_t)digits, shift);
    return bits >> 31 ? -size : size;
}

//: is_near_tie
/* `code` is an output quantizer's code times 2^16, as integers give it. If that is further from a
 * tie than the `margin` by which floats may differ, it spares a core without floats their cost. */
SPECIALISED int is_near_tie(int64_t code, int32_t margin)
{
    return (((uint32_t)code + 0x8000 + (uint32_t)margin) & 0xFFFF) <= 2 * (uint32_t)margin;
}

//: code_of
SPECIALISED float code_of(int64_t code, int32_t zero, int32_t low, int32_t high)
{
    return (float)clipped((int32_t)((code + 0x8000) >> 16) + zero, low, high);
}

//: rounded
SEPARATE float rounded(float value)
{
    return (bits_of(value) >> 23 & 255) < 150 ? (float)nearest(value) : value;
}

//: floored
SEPARATE float floored(float value)
{
    const float whole = rounded(value);
    return whole > value ? whole - 1.0f : whole;
}

//: exponential
/* e^x is 2^n e^r, with r so small that a short series gives it. */
SEPARATE float exponential(float x)
{
    const int32_t n = clipped(nearest(x * 1.44269504f), -150, 129);
    const float r = x - (float)n * 0.693359375f + (float)n * 2.12194440e-4f;
    float series = 1.0f / 720.0f + r * (1.0f / 5040.0f);
    Cell half, rest;
    if (n == -150) return 0.0f;
    series = 1.0f / 6.0f + r * (1.0f / 24.0f + r * (1.0f / 120.0f + r * series));
    half.sum = (n / 2 + 127) << 23, rest.sum = (n - n / 2 + 127) << 23;
    return (1.0f + r * (1.0f + r * (0.5f + r * series))) * half.value * rest.value;
}

//: logarithm
/* x is 2^n m, with m near 1, and ln m is 2 artanh((m - 1) / (m + 1)). */
SEPARATE float logarithm(float x)
{
    const int32_t n = ((int32_t)(bits_of(x) & 0x7FFFFFFF) - 0x3F3504F3) >> 23;
    float s, q;
    Cell m;
    if (!(x > 0.0f)) return m.sum = x == 0.0f ? -0x800000 : 0x7FC00000, m.value;
    m.sum = (int32_t)bits_of(x) - n * 0x800000;
    s = (m.value - 1.0f) / (m.value + 1.0f), q = s * s;
    q = 2.0f + q * (2.0f / 3.0f + q * (2.0f / 5.0f + q * (2.0f / 7.0f + q * (2.0f / 9.0f))));
    return (float)n * 0.693147181f + s * q;
}

//: hyperbolic_tangent
SEPARATE float hyperbolic_tangent(float x)
{
    const float q = x * x;
    if (q < 0.04f) return x * (1.0f - q * (1.0f / 3.0f - q * (2.0f / 15.0f - q * 17.0f / 315.0f)));
    return 1.0f - 2.0f / (exponential(2.0f * x) + 1.0f);
}

//: softmax
/* The cells are [outer][count][inner], and this works along the middle axis. */
SEPARATE void softmax(Cell *cells, int32_t outer, int32_t count, int32_t inner)
{
    int32_t n, k;
    for (n = 0; n < outer * inner; n++) {
        Cell *const row = cells + n / inner * count * inner + n % inner;
        float largest = row->value, total = 0.0f;
        for (k = 0; k < count * inner; k += inner)
            if (row[k].value > largest) largest = row[k].value;
        for (k = 0; k < count * inner; k += inner)
            total += row[k].value = exponential(row[k].value - largest);
        for (k = 0; k < count * inner; k += inner) row[k].value /= total;
    }
}

//: log_softmax
/* The cells are [outer][count][inner], and this works along the middle axis. */
SEPARATE void log_softmax(Cell *cells, int32_t outer, int32_t count, int32_t inner)
{
    int32_t n, k;
    for (n = 0; n < outer * inner; n++) {
        Cell *const row = cells + n / inner * count * inner + n % inner;
        float largest = row->value, total = 0.0f;
        for (k = 0; k < count * inner; k += inner)
            if (row[k].value > largest) largest = row[k].value;
        for (k = 0; k < count * inner; k += inner) total += exponential(row[k].value -= largest);
        total = logarithm(total);
        for (k = 0; k < count * inner; k += inner) row[k].value -= total;
    }
}

//: arg_max
/* Cells of [outer][count][inner] become [outer][inner]. A sign of -1 finds the smallest. */
SEPARATE void arg_max(Cell *cells, int32_t outer, int32_t count, int32_t inner, float sign,
                      int takes_last)
{
    int32_t n, k;
    for (n = 0; n < outer * inner; n++) {
        const Cell *const row = cells + n / inner * count * inner + n % inner;
        int32_t best = 0;
        for (k = 1; k < count; k++) {
            const float value = sign * row[k * inner].value, other = sign * row[best * inner].value;
            if (takes_last ? value >= other : value > other) best = k;
        }
        cells[n].value = (float)best;
    }
}
