/* Proves the build with the network's own sample. Then, if there is a file samples.bin, it
 * classifies each sample in it, and writes their scores to scores.bin. */
#include <stdio.h>

#include "board.h"
#include "network.h"

static uint32_t arena[NETWORK_ARENA_BYTES / 4];
static uint8_t input[NETWORK_INPUT_SIZE];
static float scores[NETWORK_OUTPUT_SIZE];

static int best_class(void)
{
    int best = 0;
    for (int i = 1; i < NETWORK_OUTPUT_SIZE; i++)
        if (scores[i] > scores[best]) best = i;
    return best;
}

int main(void)
{
    start_counting();
    const int wrong = network_self_test(arena);
    printf("self-test %s, in %lu instructions\n", wrong ? "FAILED" : "passed", instructions());

    FILE *samples = fopen("samples.bin", "rb"), *results;
    if (wrong || !samples || !(results = fopen("scores.bin", "wb"))) return wrong != 0;
    for (int i = 0; fread(input, sizeof input, 1, samples); i++) {
        start_counting();
        network_run(input, scores, arena);
        const uint32_t count = instructions();
        printf("sample %d: class %d, in %lu instructions\n", i, best_class(), count);
        fwrite(scores, sizeof scores, 1, results);
    }
    return fclose(results);
}
