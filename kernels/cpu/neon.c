/* The kernels for NEON, as on Graviton and Grace; kernels.h says what each reads and writes. */
#include "kernels.h"

#ifndef HAVE_NEON
const Kernels *neon_kernels(void) { return NULL; }
#else

#include <arm_neon.h>

#include "ccsds_steps.h"
#include "layouts.h"

/* By four bits of a bitmap: the bytes of the value that each point takes, and of the point that each value is at. */
static uint8_t value_of_point[16][16], point_of_value[16][16];

static void build_tables(void)
{
    enum { NOTHING = 0xff }; /* an index that a table lookup passes over */
    build_layouts();
    build_ones_of_octet();
    for (unsigned marks = 0; marks < 16; marks++)
        for (unsigned point = 0, value = 0; point < 4; point++) {
            bool present = marks >> (3 - point) & 1;
            for (unsigned byte = 0; byte < 4; byte++) {
                value_of_point[marks][4 * point + byte] = (uint8_t)(present ? 4 * value + byte : NOTHING);
                if (present)
                    point_of_value[marks][4 * value + byte] = (uint8_t)(4 * point + byte);
            }
            value += present;
        }
}

typedef float Floats __attribute__((vector_size(16), aligned(4), may_alias));
typedef double Doubles __attribute__((vector_size(16), aligned(8), may_alias));
typedef int32_t Counts __attribute__((vector_size(16)));

/* The instructions for these differ on a signalling NaN and on the sign of 0, so they are selections. */
static inline Floats lesser(Floats a, Floats b) { return vbslq_f32(vcltq_f32(a, b), a, b); }
static inline Floats greater(Floats a, Floats b) { return vbslq_f32(vcgtq_f32(a, b), a, b); }
static inline Doubles widen(const float *at) { return vcvt_f64_f32(vld1_f32(at)); }
static inline Doubles multiply_add(Doubles a, Doubles b, Doubles c) { return vfmaq_f64(c, a, b); }

/* The number of bits set in four, without a trip through a vector register. */
static inline size_t count_four(unsigned marks) { return 0x4332322132212110u >> 4 * marks & 15; }

static inline size_t expand_octet(uint8_t octet, const float *values, float *out)
{
    const uint8x16_t absent = vreinterpretq_u8_f32(vdupq_n_f32(NAN));
    size_t used = 0;
    for (size_t half = 0; half < 2; half++) {
        unsigned marks = half ? octet & 15 : octet >> 4;
        uint8x16_t four = vreinterpretq_u8_f32(vld1q_f32(values + used));
        vst1q_f32(out + 4 * half, vreinterpretq_f32_u8(vqtbx1q_u8(absent, four, vld1q_u8(value_of_point[marks]))));
        used += count_four(marks);
    }
    return used;
}

/* Writes n items, a multiple of 8. */
SPECIALISED void pad(uint32_t *y, size_t n, uint32_t value)
{
    for (size_t i = 0; i < n; i += 8) {
        vst1q_u32(y + i, vdupq_n_u32(value));
        vst1q_u32(y + i + 4, vdupq_n_u32(value));
    }
}

#include "loops.h"
#include "neon_sums.h"
#include "statistics.h"

/* A Layout and a Coding in registers. A shift to the left by a negative count is one to the right. */
typedef struct {
    uint8x16_t bytes[2];
    int32x4_t shifts[2];
    uint32x4_t mask, base, marks;
} Unpacker;

SPECIALISED Unpacker unpacker_of(unsigned phase, Coding coding)
{
    const Layout *layout = &layouts[phase][coding.width];
    const int32_t *shifts = (const int32_t *)layout->shifts;
    return (Unpacker){{vld1q_u8(layout->bytes[0]), vld1q_u8(layout->bytes[4])},
                      {vnegq_s32(vld1q_s32(shifts)), vnegq_s32(vld1q_s32(shifts + 4))},
                      vld1q_dup_u32(&code_masks[coding.width]),
                      vdupq_n_u32(coding.base),
                      vdupq_n_u32((uint32_t)coding.marks)};
}

/* The first or the second four of eight Y. */
SPECIALISED uint32x4_t unpack_four(uint8x16_t raw, const Unpacker *by, size_t half, bool marked)
{
    uint32x4_t words = vreinterpretq_u32_u8(vqtbl1q_u8(raw, by->bytes[half]));
    uint32x4_t codes = vshlq_u32(words, by->shifts[half]) & by->mask;
    uint32x4_t y = codes + by->base;
    return marked ? vbslq_u32(vcgeq_u32(codes, by->marks), vdupq_n_u32(ABSENT), y) : y;
}

/* Reads 16 bytes at `at` and at `at + second`, then `width` bytes further on, for each 8 codes. */
SPECIALISED void unpack_vectors(const uint8_t *at, unsigned phase, Coding coding, bool marked, size_t n,
                                uint32_t *restrict y)
{
    const Unpacker by = unpacker_of(phase, coding);
    size_t second = coding.width <= ONE_LOAD ? 0 : (phase + 4 * coding.width) / 8;
    for (size_t i = 0; i < n; i += 8, at += coding.width) {
        vst1q_u32(y + i, unpack_four(vld1q_u8(at), &by, 0, marked));
        vst1q_u32(y + i + 4, unpack_four(vld1q_u8(at + second), &by, 1, marked));
    }
}

/* Reads up to REACH bytes, and writes 32 items. */
SPECIALISED void unpack_32(const uint8_t *at, unsigned phase, Coding coding, bool marked, uint32_t *restrict y)
{
    const Unpacker by = unpacker_of(phase, coding);
#pragma GCC unroll 4
    for (size_t i = 0; i < 32; i += 8, at += coding.width) {
        uint8x16_t raw = vld1q_u8(at);
        vst1q_u32(y + i, unpack_four(raw, &by, 0, marked));
        vst1q_u32(y + i + 4, unpack_four(raw, &by, 1, marked));
    }
}

#include "groups.h"

#define add_gaps add_gaps_singly
#define undo_prediction undo_prediction_singly
#include "ccsds.h"

/* Moves the Y that are present to `to`, and returns their four bits of the bitmap. Writes 4 items. */
static inline unsigned compact_four(uint32x4_t y, uint32_t *to)
{
    const uint32x4_t bits = {8, 4, 2, 1};
    unsigned marks = vaddvq_u32(vbicq_u32(bits, vceqq_u32(y, vdupq_n_u32(ABSENT))));
    vst1q_u32(to, vreinterpretq_u32_u8(vqtbl1q_u8(vreinterpretq_u8_u32(y), vld1q_u8(point_of_value[marks]))));
    return marks;
}

static size_t compact(uint32_t *y, size_t n, uint8_t *bitmap)
{
    size_t kept = 0;
    pad(y + n, 8, ABSENT);
    for (size_t i = 0; i < n; i += 8) {
        uint32x4_t first = vld1q_u32(y + i), second = vld1q_u32(y + i + 4);
        unsigned high = compact_four(first, y + kept);
        kept += count_four(high);
        unsigned low = compact_four(second, y + kept);
        kept += count_four(low);
        bitmap[i / 8] = (uint8_t)(high << 4 | low);
    }
    return kept;
}

static bool halve(const float *values, size_t n, uint16_t *out)
{
    uint32x4_t overflows = {0};
    size_t whole = n / 4 * 4;
    for (size_t i = 0; i < whole; i += 4) {
        float32x4_t four = vld1q_f32(values + i);
        overflows |= vcageq_f32(four, vdupq_n_f32(HALF_OVERFLOW)) & vcaltq_f32(four, vdupq_n_f32(INFINITY));
        vst1_u16(out + i, vreinterpret_u16_f16(vcvt_f16_f32(four)));
    }
    bool in_rest = whole < n && portable_kernels.halve(values + whole, n - whole, out + whole);
    return in_rest || vmaxvq_u32(overflows);
}

const Kernels *neon_kernels(void)
{
    static const Kernels kernels = KERNELS_OF_THIS_FILE("neon");
    static bool has_tables;
    run_once(&has_tables, build_tables);
    return &kernels;
}

#endif
