#include <stdint.h>

void start_counting(void);
/* The instructions since `start_counting`, up to 670 million. */
uint32_t instructions(void);
