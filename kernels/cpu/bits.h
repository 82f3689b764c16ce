/* Big-endian bit strings. */
#ifndef GPUDECODE_BITS_H
#define GPUDECODE_BITS_H

#include <string.h>

#include "field.h"

/* For a routine whose callers pass constants, so that each gets a loop without the tests. */
#define SPECIALISED static inline __attribute__((always_inline))

static inline size_t least(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t round_up(size_t n, size_t unit) { return (n + unit - 1) / unit * unit; }

/* Reads 8 bytes. */
static inline uint64_t load_word(const uint8_t *at)
{
    uint64_t word;
    memcpy(&word, at, sizeof word);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    word = __builtin_bswap64(word);
#endif
    return word;
}

/* The `width` bits, 0 to 32, that follow the first `skip` bits of a word. */
static inline uint32_t bits_of(uint64_t word, unsigned skip, unsigned width)
{
    return (uint32_t)(word << skip >> 32 >> (32 - width));
}

/* Reads up to 8 bytes, none outside `data`; bits past its end count as 0. */
static inline uint32_t read_bits(Bytes data, uint64_t bit, unsigned width)
{
    uint64_t first = bit / 8, word = 0;
    if (first + 8 <= data.size)
        word = load_word(data.at + first);
    else
        for (uint64_t i = first; i < data.size; i++)
            word |= (uint64_t)data.at[i] << (56 - 8 * (i - first));
    return bits_of(word, bit % 8, width);
}

/* Only a hint, which reads nothing, so the address may lie past the end of the buffer. GCC drops
 * the call, as having no effect, unless it is forced inline. */
SPECIALISED void prefetch(const void *buffer, size_t offset)
{
    __builtin_prefetch((const void *)((uintptr_t)buffer + offset));
}

static inline bool is_set(const uint8_t *bitmap, size_t point)
{
    return bitmap[point / 8] >> (7 - point % 8) & 1;
}

#endif
