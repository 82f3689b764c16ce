/* The inner loops, one set for each instruction set. All but `count` work on at most one block. */
#ifndef GPUDECODE_KERNELS_H
#define GPUDECODE_KERNELS_H

#include <math.h>

#include "../headers/system.h"
#include "bits.h"

#if defined(__x86_64__)
#define HAVE_AVX2 1
#elif defined(__aarch64__) && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define HAVE_NEON 1
#endif

#define ALIGNED _Alignas(64)

enum {
    BLOCK = 1024, /* points at a time: the few arrays of this length stay in the L1 cache */
    SLACK = 80,   /* items that a scratch array has to spare, so that vector loops need no tail */
    ROOM = BLOCK + SLACK,
    CHUNK = 256, /* groups of the table that are unpacked at a time */
    JMA_GROUP = 32,
    LARGEST_CCSDS_BLOCK = 64,
    NARROW_BITS = 24, /* 32-bit arithmetic is trusted only while 0 <= X < 2^24; see decoder.c */
};

/* Stands for a missing Y. No Y that the kernels are given comes near it. */
#define ABSENT 0x80000000u
#define NO_MARKS UINT64_MAX
#define HALF_OVERFLOW 65520.0f /* the least float32 that rounds to an infinite float16 */

/* Memory that the values will end up in. A block's output is written in one short burst, during which the
 * processor would wait for memory. So `unpack_groups` and `integrate` may each prefetch HINT_BYTES for each
 * value beforehand, which spreads the traffic over the time spent computing. */
typedef const void *Hint;
enum { HINT_BYTES = sizeof(float) / 2 };

static inline Hint hint_after(Hint hint, size_t values)
{
    return (Hint)((uintptr_t)hint + values * HINT_BYTES);
}

typedef struct {
    uint32_t width;
    uint32_t base;  /* added to each code, modulo 2^32 */
    uint64_t marks; /* the lowest code that means missing */
} Coding;

/* Some consecutive groups of a field. */
typedef struct {
    ALIGNED uint32_t bases[CHUNK + SLACK], widths[CHUNK + SLACK], lengths[CHUNK + SLACK];
    Bytes data;
    uint32_t first, count;
    uint32_t minimum, reference_bits, missing_management;
    bool regular; /* every group of the field but the last has JMA_GROUP values */
} Table;

/* Stored widths and lengths, summed up for checking. */
typedef struct {
    uint32_t widest, longest;
    uint64_t widths, lengths, products;
} Totals;

/* The last X, and for order 2 the difference that led to it; both modulo 2^32. */
typedef struct {
    uint32_t x, slope;
    unsigned order;
} Sums;

/* The sum of some Y, and the sum of their running sums. */
typedef struct {
    int64_t sum, sum_of_sums;
} Moments;

typedef enum {
    SINGLE,         /* float32 arithmetic, where it gives the bits of the next */
    DOUBLE_ROUNDED, /* float64 arithmetic, rounded to float32 */
    DOUBLE,
} Precision;

typedef struct {
    double reference, step, factor;
    Precision precision;
} Scaling;

/* The flags of libaec, which template 5.42 stores as they are. The others say how libaec lays out its input. */
enum { CCSDS_SIGNED = 1, CCSDS_PREPROCESSED = 8, CCSDS_RESTRICTED = 16, CCSDS_PADDED = 32 };

/* Where decoding stands in template 5.42: before one of its blocks. Starts zeroed. */
typedef struct {
    uint64_t bit;
    uint32_t x;           /* the last one */
    uint32_t block;       /* counted from the start of the field */
    uint32_t zero_blocks; /* that are left of a run */
    uint32_t used;        /* values of the block that have been given */
} Stream;

/* One block of every member, and room for one block of every statistic. Rows are ROOM apart. */
typedef struct {
    float *members, *results;
    const Statistic *statistics;
    size_t member_count, statistic_count;
} Panel;

struct Kernels {
    const char *name;

    /* y[i] = base + the i-th code from `bit` on, or ABSENT. Reads only within `data`; writes up to
     * n + 7 items. */
    void (*unpack)(Bytes data, uint64_t bit, Coding coding, size_t n, uint32_t *y);

    /* The same for whole groups, from the table's entry *index on, for as long as they fit in n values
     * and suit the kernel. Advances *index and *bit and returns the number of values, which may be 0.
     * Reads only within the table's data; writes up to n + 32 items. */
    size_t (*unpack_groups)(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *y,
                            Hint hint);

    /* Adds n stored widths and lengths to the totals; NULL lengths are all 0. Reads n items of each. */
    void (*tally)(const uint32_t *widths, const uint32_t *lengths, size_t n, Totals *totals);

    /* Drops ABSENT from y, marks what is left in a bitmap, and returns how much that is. Reads and
     * writes up to n + 32 items of y; writes up to 4 * ceil(n / 32) bytes of the bitmap. */
    size_t (*compact)(uint32_t *y, size_t n, uint8_t *bitmap);

    /* Turns Y into values. Returns false, with `out` and `sums` undefined, if an X is not narrow.
     * Reads and writes up to n + 64 items of y; writes exactly n items of `out`. */
    bool (*integrate)(uint32_t *y, size_t n, Sums *sums, const Scaling *scaling, void *out, Hint hint);

    /* What n signed Y add to the running sums, exactly. Reads and writes up to n + 8 items. */
    Moments (*skim)(uint32_t *y, size_t n);

    /* Writes the X of the stream's next blocks, and up to 15 items more. Reads only within the field's data.
     * Returns false, with y and the stream undefined, if the blocks are damaged. If y is NULL, it only finds the
     * blocks' ends, and the stream lacks its X until the next interval begins. */
    bool (*decompress)(const Field *field, Stream *stream, size_t blocks, uint32_t *y);

    /* The number of bits set among the first n. Reads ceil(n / 8) bytes. */
    size_t (*count)(const uint8_t *bitmap, size_t n);

    /* Puts values at the points that a bitmap marks, and NaN at the others. Reads ceil(n / 8) bytes of
     * the bitmap and up to 8 values more than it marks; writes exactly n items. */
    void (*expand)(const uint8_t *bitmap, size_t n, const void *values, size_t item_size, void *out);

    /* Unpacks and scales X of 16 bits in one pass, with the precision SINGLE. Reads 2n bytes and writes n items. */
    void (*scale_shorts)(const uint8_t *data, size_t n, const Scaling *scaling, float *out);

    /* Writes exactly n items. */
    void (*fill)(double value, size_t n, size_t item_size, void *out);

    /* values -= others, unless that is NULL; then results from `lowest` up to 0 become 0. Reads n
     * items of each and writes n. */
    void (*subtract)(float *values, const float *others, float lowest, size_t n);

    /* Each reads and writes n items. */
    void (*reverse)(float *values, size_t n);
    void (*normalise)(float *values, size_t n, Normalisation by);

    /* Rounds to float16, and returns whether a finite value has become infinite. Reads n items and writes n. */
    bool (*halve)(const float *values, size_t n, uint16_t *out);

    /* Takes the statistics of n points, and may reorder the members. Reads and writes up to n + 31
     * items of each row. */
    void (*summarise)(const Panel *panel, size_t n);
};

/* The Kernels of a file that has a function of each member's name. */
#define KERNELS_OF_THIS_FILE(label)     \
    {                                   \
        .name = label,                  \
        .unpack = unpack,               \
        .unpack_groups = unpack_groups, \
        .tally = tally,                 \
        .compact = compact,             \
        .integrate = integrate,         \
        .skim = skim,                   \
        .decompress = decompress,       \
        .count = count,                 \
        .expand = expand,               \
        .scale_shorts = scale_shorts,   \
        .fill = fill,                   \
        .subtract = subtract,           \
        .reverse = reverse,             \
        .normalise = normalise,         \
        .halve = halve,                 \
        .summarise = summarise,         \
    }

extern const Kernels portable_kernels;
/* NULL where the processor lacks them. */
const Kernels *avx2_kernels(void);
const Kernels *neon_kernels(void);

static inline Coding coding_of(const Table *table, size_t index)
{
    Coding coding = {table->widths[index], table->bases[index], NO_MARKS};
    uint64_t kinds = table->missing_management;
    if (kinds && coding.width) {
        coding.marks = (1ull << coding.width) - kinds;
    } else if (kinds) {
        /* A group with no codes is marked as a whole, by its reference. */
        uint32_t reference = coding.base - table->minimum;
        coding.marks = reference + kinds < 1ull << table->reference_bits;
    }
    return coding;
}

static inline double scaled(double x, const Scaling *scaling)
{
    return (x * scaling->step + scaling->reference) * scaling->factor;
}

static inline size_t item_size_of(const Scaling *scaling)
{
    return scaling->precision == DOUBLE ? sizeof(double) : sizeof(float);
}

static inline void *item(void *array, size_t index, size_t item_size)
{
    return (char *)array + index * item_size;
}

static inline void store(void *out, size_t index, size_t item_size, double value)
{
    if (item_size == sizeof(float))
        ((float *)out)[index] = (float)value;
    else
        ((double *)out)[index] = value;
}

#endif
