//: scale_channels
/* Each output reads one channel: a shortcut, a pool, or a depthwise layer on spikes. For that, the
 * weights are bytes, as [output][tap]. */
SPECIALISED void scale_channels(const Term *term, Pixel p)
{
    const Window *w = &term->window;
    const Map *map = &term->source;
    int32_t i, j, y, x, c, step;
    FOR_TAPS(w, p)
    {
        if (map->compute) map->compute(p.input, p.arena, y, x, p.t);
        for (step = 0; step < (p.second ? 2 : 1); step++) {
            const int32_t place = place_of(map, y, x, p.t + step);
            int32_t *const sums = step ? p.second : p.first;
#define GAIN(c) \
    (term->weights ? ((const int8_t *)term->weights)[((c) * w->rows + i) * w->columns + j] \
                   : term->gains ? term->gains[c] : 1)
            if (map->bytes == 0 && map->channel == 0 && !term->picks) {
                const uint32_t *words = (const uint32_t *)data_of(map, p) + place;
                for (c = 0; c < term->outputs; c += 32) {
                    uint32_t bits;
                    for (bits = *words++; bits; bits &= bits - 1) {
                        const int32_t fired = c + lowest_bit(bits);
                        sums[fired] += GAIN(fired);
                    }
                }
                continue;
            }
            UNROLL(4)
            for (c = 0; c < term->outputs; c++)
                sums[c] += GAIN(c) * value_at(map, p, place, term->picks ? term->picks[c] : c);
        }
    }
}

//: pick_elements
/* Each value is one value of the source, from any place. For each element of the output, `picks`
 * has its source pixel * inputs + its channel, or -1. `pitch` is the output's width. */
SPECIALISED void pick_elements(const Term *term, Pixel p)
{
    const int32_t *pick = term->picks + (p.y * term->pitch + p.x) * term->outputs;
    const int32_t width = term->window.width;
    int32_t c, step;
    for (step = 0; step < (p.second ? 2 : 1); step++)
        for (c = 0; c < term->outputs; c++) {
            const int32_t from = pick[c] / term->inputs, gain = term->gains ? term->gains[c] : 1;
            const int32_t place = place_of(&term->source, from / width, from % width, p.t + step);
            if (pick[c] >= 0)
                (step ? p.second : p.first)[c] +=
                    gain * value_at(&term->source, p, place, pick[c] % term->inputs);
        }
}

//: take_maximum
SPECIALISED void take_maximum(const Term *term, Pixel p)
{
    const Map *map = &term->source;
    int32_t i, j, y, x, c;
    for (c = 0; c < term->outputs; c++) p.first[c] = INT32_MIN;
    FOR_TAPS(&term->window, p)
    {
        if (map->compute) map->compute(p.input, p.arena, y, x, 0);
        UNROLL(4)
        for (c = 0; c < term->outputs; c++) {
            const int32_t from = term->picks ? term->picks[c] : c;
            const int32_t value = value_at(map, p, place_of(map, y, x, 0), from);
            if (value > p.first[c]) p.first[c] = value;
        }
    }
}

//: follow_maximum
/* A max-pool on spikes gives the growth of the largest spike count. Through a pixel's steps, its
 * working memory keeps the largest count of each channel, and each tap's counts. */
SPECIALISED void follow_maximum(const Term *term, Pixel p)
{
    const Map *map = &term->source;
    const int32_t count = term->outputs;
    int32_t *const largest = p.arena + term->work, i, j, y, x, c, t;
    for (t = p.t; t < p.t + (p.second ? 2 : 1); t++) {
        int32_t *const growth = t == p.t ? p.first : p.second;
        for (c = 0; c < count; c++) growth[c] = INT32_MIN;
        FOR_TAPS(&term->window, p)
        {
            int32_t *const totals = largest + (1 + i * term->window.columns + j) * count;
            for (c = 0; c < count; c++) {
                const int32_t from = term->picks ? term->picks[c] : c;
                totals[c] = value_at(map, p, place_of(map, y, x, t), from) + (t ? totals[c] : 0);
                if (totals[c] > growth[c]) growth[c] = totals[c];
            }
        }
        for (c = 0; c < count; c++) {
            const int32_t before = t ? largest[c] : 0;
            largest[c] = growth[c];
            growth[c] -= before;
        }
    }
}
