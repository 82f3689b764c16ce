/* The kernels for any processor; kernels.h says what each reads and writes. The compiler maps the 16-byte
 * vectors onto whatever the processor has. */
#include "kernels.h"

#include "ccsds_steps.h"

typedef float Floats __attribute__((vector_size(16), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(16), aligned(8), may_alias));
typedef int32_t Counts __attribute__((vector_size(16)));

static inline Floats choose(Counts mask, Floats a, Floats b)
{
    return (Floats)((mask & (Counts)a) | (~mask & (Counts)b));
}

static inline Floats lesser(Floats a, Floats b) { return choose(a < b, a, b); }
static inline Floats greater(Floats a, Floats b) { return choose(a > b, a, b); }
static inline Doubles widen(const float *at) { return (Doubles){at[0], at[1]}; }
static inline Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return a * b + c; }

static inline size_t expand_octet(uint8_t octet, const float *values, float *out)
{
    size_t used = 0;
    for (size_t i = 0; i < 8; i++) {
        out[i] = is_set(&octet, i) ? values[used] : NAN;
        used += is_set(&octet, i);
    }
    return used;
}

#include "loops.h"
#include "statistics.h"

static inline uint32_t y_of(uint32_t code, Coding coding)
{
    return code >= coding.marks ? ABSENT : code + coding.base;
}

SPECIALISED void unpack_codes(Bytes data, uint64_t bit, Coding coding, size_t n, uint32_t *y)
{
    unsigned width = coding.width;
    size_t i = 0;
    if (width == 0)
        for (; i < n; i++)
            y[i] = y_of(0, coding);
    /* A word holds 57 bits wherever they start in its first byte: enough for four common codes. */
    if (width <= 57 / 4)
        for (; i < n && bit / 8 + 8 <= data.size; i += 4, bit += 4 * width) {
            uint64_t word = load_word(data.at + bit / 8) << bit % 8;
            for (size_t j = 0; j < 4; j++, word <<= width)
                y[i + j] = y_of((uint32_t)(word >> (64 - width)), coding);
        }
    for (; i < n; i++, bit += width)
        y[i] = y_of(read_bits(data, bit, width), coding);
}

static inline void unpack(Bytes data, uint64_t bit, Coding coding, size_t n, uint32_t *y)
{
    if (coding.marks == NO_MARKS)
        unpack_codes(data, bit, (Coding){coding.width, coding.base, NO_MARKS}, n, y);
    else
        unpack_codes(data, bit, coding, n, y);
}

#define add_gaps add_gaps_singly
#define undo_prediction undo_prediction_singly
#include "ccsds.h"

static size_t unpack_groups(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *y,
                            Hint hint)
{
    (void)hint; /* these loops are slower than memory */
    size_t done = 0;
    for (; *index < table->count && table->lengths[*index] <= n - done; ++*index) {
        size_t length = table->lengths[*index];
        unpack(table->data, *bit, coding_of(table, *index), length, y + done);
        *bit += length * table->widths[*index];
        done += length;
    }
    return done;
}

static size_t compact(uint32_t *y, size_t n, uint8_t *bitmap)
{
    size_t kept = 0;
    for (size_t start = 0; start < n; start += 8) {
        unsigned octet = 0;
        for (size_t i = start; i < start + 8; i++) {
            bool present = i < n && y[i] != ABSENT;
            octet = octet << 1 | present;
            y[kept] = y[i];
            kept += present;
        }
        bitmap[start / 8] = (uint8_t)octet;
    }
    return kept;
}

static Moments skim(uint32_t *y, size_t n)
{
    Moments moments = {0};
#pragma GCC unroll 4
    for (size_t i = 0; i < n; i++)
        moments.sum_of_sums += moments.sum += (int32_t)y[i];
    return moments;
}

/* Leaves X in y. */
static void add_up(uint32_t *y, size_t n, Sums *sums)
{
    uint32_t x = sums->x, slope = sums->slope, order = sums->order;
#pragma GCC unroll 4
    for (size_t i = 0; i < n; i++)
        y[i] = x += order == 2 ? slope += y[i] : y[i];
    *sums = (Sums){x, slope, order};
}

static bool integrate(uint32_t *y, size_t n, Sums *sums, const Scaling *scaling, void *out, Hint hint)
{
    (void)hint;
    if (sums->order)
        add_up(y, n, sums);
    const Scaling by = *scaling;
    uint32_t seen = 0;
    for (size_t i = 0; i < n; i++) {
        seen |= y[i];
        if (by.precision == SINGLE)
            ((float *)out)[i] = (float)(int32_t)y[i] * (float)by.step + (float)by.reference;
        else
            store(out, i, item_size_of(&by), scaled((int32_t)y[i], &by));
    }
    return seen >> NARROW_BITS == 0;
}

static inline uint32_t bits_of_float(float value)
{
    uint32_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* Rounds to nearest, and a tie to even. */
static inline uint16_t half_of(float value)
{
    enum { DROPPED = 13, REBIAS = (127 - 15) << 23, INFINITE = 0x7c00, NOT_A_NUMBER = 0x7e00 };
    float size = fabsf(value);
    uint32_t bits = bits_of_float(size);
    uint32_t half = (bits - REBIAS + (1 << (DROPPED - 1)) - 1 + (bits >> DROPPED & 1)) >> DROPPED;
    /* The last bit of 0.5f is worth that of a subnormal float16, so the addition does the rounding. */
    uint32_t subnormal = bits_of_float(size + 0.5f) - bits_of_float(0.5f);
    half = size < 0x1p-14f ? subnormal : half;
    half = size >= HALF_OVERFLOW ? INFINITE : half;
    half = isnan(size) ? NOT_A_NUMBER : half;
    return (uint16_t)(half | (bits_of_float(value) >> 16 & 0x8000));
}

static bool halve(const float *values, size_t n, uint16_t *out)
{
    int overflows = 0;
    for (size_t i = 0; i < n; i++) {
        out[i] = half_of(values[i]);
        overflows |= (fabsf(values[i]) >= HALF_OVERFLOW) & (fabsf(values[i]) < INFINITY);
    }
    return overflows;
}

const Kernels portable_kernels = KERNELS_OF_THIS_FILE("portable");

const Kernels *instruction_set(size_t index)
{
    static bool has_tables;
    run_once(&has_tables, build_ones_of_octet);
    const Kernels *sets[] = {avx2_kernels() ? avx2_kernels() : neon_kernels(), &portable_kernels};
    index += !sets[0];
    return index < 2 ? sets[index] : NULL;
}
