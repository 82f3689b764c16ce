/* The kernels for AVX2; kernels.h says what each reads and writes. */
#include "kernels.h"

#ifndef HAVE_AVX2
const Kernels *avx2_kernels(void) { return NULL; }
#else

#include <immintrin.h>
#include <pthread.h>

enum {
    ONE_LOAD = 15,             /* 8 codes this wide lie within 16 bytes, wherever they start in the first */
    TWO_LOADS = 25,            /* a code this wide lies within 4 bytes */
    REACH = 3 * ONE_LOAD + 16, /* bytes that are loaded for 32 codes */
};

/* Eight codes take `width` whole bytes, so one layout serves a whole group: for each lane, the four
 * bytes that hold its code, and how far to shift them down. */
typedef struct {
    ALIGNED uint8_t bytes[8][4];
    uint32_t shifts[8];
} Layout;

static Layout layouts[8][TWO_LOADS + 1]; /* by the bit at which the first code starts, then by width */
static uint32_t code_masks[TWO_LOADS + 1];

/* By bitmap octet: the value that each point takes (-1 for none), and the point that each value is at. */
static int8_t value_of_point[256][8], point_of_value[256][8];

static void build_tables(void)
{
    for (unsigned width = 0; width <= TWO_LOADS; width++) {
        code_masks[width] = (1u << width) - 1;
        for (unsigned phase = 0; phase < 8; phase++)
            for (unsigned lane = 0; lane < 8; lane++) {
                unsigned bit = phase + lane * width;
                if (width > ONE_LOAD && lane >= 4)
                    bit -= (phase + 4 * width) / 8 * 8;
                for (unsigned byte = 0; byte < 4; byte++)
                    layouts[phase][width].bytes[lane][byte] = (bit / 8 + 3 - byte) % 16;
                layouts[phase][width].shifts[lane] = 32 - bit % 8 - width;
            }
    }
    for (unsigned octet = 0; octet < 256; octet++)
        for (int8_t point = 0, value = 0; point < 8; point++) {
            bool present = octet >> (7 - point) & 1;
            value_of_point[octet][point] = present ? value : -1;
            if (present)
                point_of_value[octet][value++] = point;
        }
}

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,f16c,bmi2,popcnt"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma,f16c,bmi2,popcnt")
#endif

typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
typedef int32_t Counts __attribute__((vector_size(32)));
typedef uint32_t Words __attribute__((vector_size(32), aligned(4), may_alias));

static const Words LANE = {0, 1, 2, 3, 4, 5, 6, 7};

static inline Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
static inline Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
static inline Doubles widen(const float *at) { return _mm256_cvtps_pd(_mm_loadu_ps(at)); }
static inline Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return _mm256_fmadd_pd(a, b, c); }
static inline __m256i load_indices(const int8_t *at)
{
    return _mm256_cvtepi8_epi32(_mm_loadl_epi64((void *)at));
}

static inline size_t expand_octet(uint8_t octet, const float *values, float *out)
{
    __m256i indices = load_indices(value_of_point[octet]);
    __m256 placed = _mm256_permutevar8x32_ps(_mm256_loadu_ps(values), indices);
    _mm256_storeu_ps(out, _mm256_blendv_ps(placed, _mm256_set1_ps(NAN), (__m256)indices));
    return (size_t)__builtin_popcount(octet);
}

#include "avx2_sums.h"
#include "loops.h"
#include "statistics.h"

/* Eight Y from the 16 bytes of each half of `raw`. */
SPECIALISED Words unpack_eight(__m256i raw, const Layout *layout, Coding coding, bool marked)
{
    __m256i words = _mm256_shuffle_epi8(raw, *(const __m256i *)layout->bytes);
    words = _mm256_srlv_epi32(words, *(const __m256i *)layout->shifts);
    Words codes = (Words)words & code_masks[coding.width], y = codes + coding.base;
    if (!marked)
        return y;
    Counts missing = (Counts)codes > (int32_t)coding.marks - 1;
    return (Words)_mm256_blendv_ps((__m256)y, (__m256)((Words){0} + ABSENT), (__m256)missing);
}

static inline __m256i load_twice(const uint8_t *at)
{
    return _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)at));
}

/* Reads 16 bytes at `at` and at `at + second`, then `width` bytes further on, for each 8 codes. */
SPECIALISED void unpack_vectors(const uint8_t *at, unsigned phase, Coding coding, bool marked, size_t n,
                                uint32_t *restrict y)
{
    const Layout layout = layouts[phase][coding.width];
    size_t second = (phase + 4 * coding.width) / 8;
    if (coding.width <= ONE_LOAD)
        for (size_t i = 0; i < n; i += 8, at += coding.width)
            *(Words *)(y + i) = unpack_eight(load_twice(at), &layout, coding, marked);
    else
        for (size_t i = 0; i < n; i += 8, at += coding.width) {
            __m256i raw = _mm256_loadu2_m128i((const void *)(at + second), (const void *)at);
            *(Words *)(y + i) = unpack_eight(raw, &layout, coding, marked);
        }
}

static void unpack(Bytes data, uint64_t bit, Coding coding, size_t n, uint32_t *y)
{
    enum { LOADED = 32 }; /* bytes that are loaded for 8 codes */
    size_t width = coding.width, done = 0;
    if (width == 0) {
        pad(y, round_up(n, 8), coding.marks ? coding.base : ABSENT);
        return;
    }
    if (width <= TWO_LOADS && bit / 8 + LOADED <= data.size) {
        size_t spare = data.size - LOADED - bit / 8;
        done = n / 8 * width <= spare ? n : spare / width * 8;
        if (coding.marks == NO_MARKS)
            unpack_vectors(data.at + bit / 8, bit % 8, coding, false, done, y);
        else
            unpack_vectors(data.at + bit / 8, bit % 8, coding, true, done, y);
    }
    if (done < n)
        portable_kernels.unpack(data, bit + done * width, coding, n - done, y + done);
}

/* Reads up to REACH bytes, and writes 32 items. */
SPECIALISED void unpack_32(const uint8_t *at, unsigned phase, Coding coding, bool marked,
                           uint32_t *restrict y)
{
    for (size_t i = 0; i < 32; i += 8, at += coding.width)
        *(Words *)(y + i) = unpack_eight(load_twice(at), &layouts[phase][coding.width], coding, marked);
}

/* Where a group is read from, or NULL if that is unsafe. Dry or masked regions often end a field with
 * thousands of groups of no width, for which any bytes will do. */
static inline const uint8_t *source_of(Bytes data, size_t first_byte, size_t last_byte, size_t width)
{
    static const uint8_t nothing[REACH];
    if (__builtin_expect(width <= ONE_LOAD && last_byte + REACH <= data.size, true))
        return data.at + first_byte;
    return width ? NULL : nothing;
}

/* Unpacks 32 values at a time however long the group is; the next group overwrites the excess. Most
 * groups thus take one turn of the inner loop, and its branch is predicted. */
SPECIALISED size_t unpack_each(const Table *table, size_t *index, uint64_t *position, size_t n,
                               uint32_t *restrict y, Hint hint, bool marked)
{
    const Bytes data = table->data;
    uint64_t bit = *position;
    size_t group = *index, done = 0;
    for (size_t count = table->count; group < count; group++) {
        size_t length = table->lengths[group], width = table->widths[group], i = 0;
        uint64_t end = bit + length * width;
        const uint8_t *at = source_of(data, bit / 8, end / 8, width);
        if (!at || done + length > n)
            break;
        Coding coding = marked ? coding_of(table, group) : (Coding){width, table->bases[group], NO_MARKS};
        do {
            prefetch(hint, (done + i) * HINT_BYTES);
            unpack_32(at + i / 8 * width, bit % 8, coding, marked, y + done + i);
        } while ((i += 32) < length);
        bit = end;
        done += length;
    }
    *position = bit;
    *index = group;
    return done;
}

/* JMA's groups: each is four vectors, and starts on a byte. */
static size_t unpack_regular(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *restrict y,
                             Hint hint)
{
    const Bytes data = table->data;
    size_t byte = *bit / 8, group = *index, done = 0;
    size_t whole = table->count - (table->lengths[table->count - 1] != JMA_GROUP);
    for (size_t end = least(whole, group + n / JMA_GROUP); group < end; group++, done += JMA_GROUP) {
        size_t width = table->widths[group];
        const uint8_t *at = source_of(data, byte, byte, width);
        if (!at)
            break;
        prefetch(at, 1024); /* a reduction reads more streams than the processor can follow */
        prefetch(hint, done * HINT_BYTES);
        unpack_32(at, 0, (Coding){width, table->bases[group], NO_MARKS}, false, y + done);
        byte += JMA_GROUP / 8 * width;
    }
    *bit += 8 * (byte - *bit / 8);
    *index = group;
    return done;
}

static size_t unpack_groups(const Table *table, size_t *index, uint64_t *bit, size_t n, uint32_t *y,
                            Hint hint)
{
    if (table->missing_management)
        return unpack_each(table, index, bit, n, y, hint, true);
    if (table->regular)
        return unpack_regular(table, index, bit, n, y, hint);
    return unpack_each(table, index, bit, n, y, hint, false);
}

/* Moves the Y that are present to `to`, and returns their bitmap. Writes 8 items. */
static inline uint8_t compact_eight(Words y, uint32_t *to)
{
    /* A bitmap has its first point in the highest bit. */
    __m256 absent = _mm256_permutevar8x32_ps((__m256)(y == ABSENT), (__m256i)(7 - LANE));
    uint8_t octet = (uint8_t)~_mm256_movemask_ps(absent);
    *(Words *)to = (Words)_mm256_permutevar8x32_epi32((__m256i)y, load_indices(point_of_value[octet]));
    return octet;
}

static size_t compact(uint32_t *y, size_t n, uint8_t *bitmap)
{
    size_t kept = 0;
    pad(y + n, 32, ABSENT);
    for (size_t i = 0; i < n; i += 32) {
        Words part[4];
        Counts any = {0}, all = ~any;
        for (size_t j = 0; j < 4; j++) {
            part[j] = ((Words *)(y + i))[j];
            any |= part[j] == ABSENT;
            all &= part[j] == ABSENT;
        }
        /* Gaps are mostly long, and far apart. */
        if (_mm256_movemask_ps((__m256)any) == 0) {
            for (size_t j = 0; j < 4 && kept < i; j++)
                ((Words *)(y + kept))[j] = part[j];
            memset(bitmap + i / 8, 0xff, 4);
            kept += 32;
        } else if (_mm256_movemask_ps((__m256)all) == 0xff) {
            memset(bitmap + i / 8, 0, 4);
        } else {
            for (size_t j = 0; j < 4; j++)
                kept += (size_t)__builtin_popcount(bitmap[i / 8 + j] = compact_eight(part[j], y + kept));
        }
    }
    return kept;
}

static bool halve(const float *values, size_t n, uint16_t *out)
{
    Counts overflows = {0};
    size_t whole = n / 8 * 8;
    for (size_t i = 0; i < whole; i += 8) {
        Floats eight = *(const Floats *)(values + i);
        Floats size = (Floats)((Counts)eight & INT32_MAX);
        overflows |= (size >= HALF_OVERFLOW) & (size < INFINITY);
        _mm_storeu_si128((void *)(out + i), _mm256_cvtps_ph(eight, _MM_FROUND_TO_NEAREST_INT));
    }
    bool in_rest = whole < n && portable_kernels.halve(values + whole, n - whole, out + whole);
    return in_rest || _mm256_movemask_ps((__m256)overflows);
}

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif

const Kernels *avx2_kernels(void)
{
    static const Kernels kernels = {
        .name = "avx2",
        .unpack = unpack,
        .unpack_groups = unpack_groups,
        .tally = tally,
        .compact = compact,
        .integrate = integrate,
        .skim = skim,
        .count = count,
        .expand = expand,
        .fill = fill,
        .subtract = subtract,
        .normalise = normalise,
        .halve = halve,
        .summarise = summarise,
    };
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    /* Every processor with these has F16C too. */
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi2")))
        return NULL;
    pthread_once(&once, build_tables);
    return &kernels;
}

#endif
