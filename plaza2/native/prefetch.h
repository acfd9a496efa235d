/* A hint for the loops that step through a buffer, which would otherwise wait for memory at every packet. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#ifdef __GNUC__
/* GCC drops a call that does nothing but this, unless it is inlined first. */
__attribute__((always_inline)) static inline void prefetch(const uint8_t *data, size_t at, size_t size) {
    if (at >= size || size - at < 4096) return;
    __builtin_prefetch(data + at + 3072);
    __builtin_prefetch(data + at + 3136);
    __builtin_prefetch(data + at + 3200);
}
#else
#define prefetch(data, at, size) (void)0
#endif
