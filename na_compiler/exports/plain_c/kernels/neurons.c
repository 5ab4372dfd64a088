//: level_by_product
/* A phase code's level, whose bits are the spikes of the T steps. It is charge / threshold, and
 * `inverse` is 2^(32 + shift) / threshold, rounded up. The export has proved that to be exact. */
SPECIALISED int32_t level_by_product(int32_t charge, int32_t inverse, int32_t shift, int32_t top)
{
#if defined(__thumb__) && !defined(__thumb2__)
    /* This core has no long product, so it goes by halves. */
    const uint32_t low = (uint32_t)charge & 0xFFFF, high = (uint32_t)charge >> 16;
    const uint32_t a = (uint32_t)inverse & 0xFFFF, b = (uint32_t)inverse >> 16;
    uint32_t level;
    if (charge <= 0) return 0;
    level = (high * b + ((low * b + (low * a >> 16) + high * a) >> 16)) >> shift;
    return level < (uint32_t)top ? (int32_t)level : top;
#elif defined(ARM_DSP)
    int32_t level;
    __asm__("smmul %0, %1, %2" : "=r"(level) : "r"(charge), "r"(inverse));
#define SATURATE(bits) \
    if (top == (1 << bits) - 1) { \
        __asm__("usat %0, #" #bits ", %1" : "=r"(level) : "r"(level >> shift)); \
        return level; \
    }
    SATURATE(1) SATURATE(2) SATURATE(3) SATURATE(4) SATURATE(5) SATURATE(6) SATURATE(7) SATURATE(8)
    return clipped(level >> shift, 0, top);
#else
    return clipped((int32_t)((int64_t)charge * inverse >> 32) >> shift, 0, top);
#endif
}

//: level_by_division
/* The same for any charge and threshold. Bit k % 2 of `ties` is set if a charge of exactly level k
 * gets the level below. */
SPECIALISED int32_t level_by_division(int64_t charge, int32_t threshold, int32_t ties, int32_t top)
{
    int32_t level;
    if (charge < threshold) return 0;
    if (charge > (int64_t)top * threshold) return top;
    level = (int32_t)((uint32_t)charge / (uint32_t)threshold);
    return level - (level * threshold == (int32_t)charge ? ties >> (level & 1) & 1 : 0);
}

//: fire
enum { SUBTRACT, RESET_TO_ZERO, TAKE_BACK };

/* Charge and fire one pixel's neurons for one step. `start` is null after the first step. Each
 * membrane saturates at `highest`, and is followed in `state` by its spike count if the neuron takes
 * spikes back: one that has fired more than it took back sends -1 if its membrane is below 0. */
SPECIALISED void fire(int kind, int32_t highest, int32_t channels, const int32_t *start,
                      const int32_t *threshold, const int32_t *current, int32_t *state,
                      uint32_t *spikes)
{
    const int32_t *const before = start ? start : state, words = (channels + 31) / 32;
    int32_t first, c;
    for (first = 0; first < channels; first += 32, spikes++) {
        const int32_t end = channels - first < 32 ? channels : first + 32;
        uint32_t fired = 0, taken = 0;
        UNROLL(4)
        for (c = end - 1; c >= first; c--) {
            int32_t membrane = before[c] + current[c];
            const int32_t limit = threshold[c];
            const uint32_t height = (uint32_t)membrane + (uint32_t)highest + 1;
            if (SELDOM(height > 2 * (uint32_t)highest + 1))
                membrane = membrane < 0 ? -highest - 1 : highest;
            fired <<= 1, taken <<= 1;
            if (membrane >= limit) fired++, membrane = kind == RESET_TO_ZERO ? 0 : membrane - limit;
            if (kind == TAKE_BACK) {
                int32_t sent = (start ? 0 : state[channels + c]) + (int32_t)(fired & 1);
                if (membrane < 0 && sent > 0) taken++, membrane += limit, sent--;
                state[channels + c] = sent;
            }
            state[c] = membrane;
        }
        spikes[0] = fired;
        if (kind == TAKE_BACK) spikes[words] = taken;
    }
}

//: fire_bursts
/* The same for neurons that fire up to `most` times, whose counts are stored as bytes. A membrane
 * is first raised to `floor` thresholds, unless that is above 0. */
SPECIALISED void fire_bursts(int32_t most, int32_t floor, int32_t highest, int32_t channels,
                             const int32_t *start, const int32_t *threshold,
                             const int32_t *current, int32_t *state, uint8_t *spikes)
{
    const int32_t *const before = start ? start : state;
    int32_t c;
    UNROLL(4)
    for (c = 0; c < channels; c++) {
        const int32_t limit = threshold[c];
        int32_t membrane = clipped(before[c] + current[c], -highest - 1, highest), count = 0;
        if (membrane >= limit) {
            count = (int32_t)((uint32_t)membrane / (uint32_t)limit);
            if (count > most) count = most;
            membrane -= count * limit;
        } else if (floor <= 0 && membrane < floor * limit) {
            membrane = floor * limit;
        }
        state[c] = membrane, spikes[c] = (uint8_t)count;
    }
}
