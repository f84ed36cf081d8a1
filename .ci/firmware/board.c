/* Starts QEMU's mps2-an500, and measures the stack that main uses. */
#include <stdint.h>
#include <stdio.h>

enum { PAINTED_WORDS = 16384, PAINT = 0x5a5a5a5a };

void _start(void);
int __real_main(void);

static void reset(void) {
    *(volatile uint32_t *)0xe000ed88 |= 0xf << 20; /* turns on the floating-point unit */
    _start();
}

__attribute__((section(".vectors"))) void (*const vectors[])(void) = {
    (void (*)(void))0x20010000, reset};

int __wrap_main(void) {
    volatile uint32_t *top, *word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - PAINTED_WORDS; word < top; word++) *word = PAINT;
    int result = __real_main();
    for (word = top - PAINTED_WORDS; *word == PAINT; word++) continue;
    printf("Stack: %d bytes.\n", (int)(4 * (top - word)));
    return result;
}
