/* The kernels for AVX2; kernels.h says what each reads and writes. */
#include "kernels.h"

#ifndef HAVE_AVX2
const Kernels *avx2_kernels(void) { return NULL; }
#else

#include <cpuid.h>
#include <immintrin.h>

#include "ccsds_steps.h"
#include "layouts.h"

/* By bitmap octet: the value that each point takes (-1 for none), and the point that each value is at. */
static int8_t value_of_point[256][8], point_of_value[256][8];

static void build_tables(void)
{
    build_layouts();
    build_ones_of_octet();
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

/* Reads up to REACH bytes, and writes 32 items. */
SPECIALISED void unpack_32(const uint8_t *at, unsigned phase, Coding coding, bool marked,
                           uint32_t *restrict y)
{
    for (size_t i = 0; i < 32; i += 8, at += coding.width)
        *(Words *)(y + i) = unpack_eight(load_twice(at), &layouts[phase][coding.width], coding, marked);
}

#include "groups.h"

#include "avx2_ccsds.h"
#include "ccsds.h"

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

static bool is_supported;

/* Asks the processor itself, since not every compiler's runtime has __builtin_cpu_supports. */
static void prepare(void)
{
    const unsigned basic = bit_OSXSAVE | bit_FMA | bit_F16C | bit_POPCNT, extended = bit_AVX2 | bit_BMI2;
    const unsigned vector_registers = 6; /* that the operating system must save */
    unsigned a, b, c, d;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & basic) != basic)
        return;
    __asm__ volatile("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & vector_registers) != vector_registers)
        return;
    is_supported = __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & extended) == extended;
    if (is_supported)
        build_tables();
}

const Kernels *avx2_kernels(void)
{
    static const Kernels kernels = KERNELS_OF_THIS_FILE("avx2");
    static bool is_prepared;
    run_once(&is_prepared, prepare);
    return is_supported ? &kernels : NULL;
}

#endif
