/* Start-up code and a counter of instructions, for QEMU's Cortex-M boards. Your own board's
 * support package takes the place of this file. */
#include "board.h"

#include <stdlib.h>
#include <string.h>

extern char data_load[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
void initialise_monitor_handles(void); /* Newlib's input and output through the emulator. */
int main(void);

#define SYSTICK ((volatile uint32_t *)0xE000E010u)
enum { CONTROL, RELOAD, VALUE };
/* With `-icount shift=0` an instruction takes 1 ns, and the MPS2 boards tick at 25 MHz. */
#define INSTRUCTIONS_PER_TICK 40u
#define MOST_TICKS 0xFFFFFFu

void reset(void)
{
    memcpy(data_start, data_load, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    SYSTICK[RELOAD] = MOST_TICKS;
    SYSTICK[CONTROL] = 5; /* On, and on the processor's clock. */
    initialise_monitor_handles();
    exit(main());
}

static void fault(void) { _Exit(2); }

void _fini(void) {}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void);
} vectors = {stack_top, {reset, fault, fault}};

void start_counting(void) { SYSTICK[VALUE] = 0; }

uint32_t instructions(void) { return (-SYSTICK[VALUE] & MOST_TICKS) * INSTRUCTIONS_PER_TICK; }
