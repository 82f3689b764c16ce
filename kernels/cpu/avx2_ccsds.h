/* The steps of ccsds_steps.h with AVX2; part of avx2.c. */

/* Reads and writes up to 7 items more than `add_gaps_singly`. */
static inline void add_gaps(const uint8_t *places, size_t n, unsigned k, uint32_t *samples)
{
    for (size_t i = 0; i < n; i += 8) {
        __m128i gaps = _mm_sub_epi8(_mm_loadl_epi64((const void *)(places + i + 1)),
                                    _mm_loadl_epi64((const void *)(places + i)));
        *(Words *)(samples + i) |= ((Words)_mm256_cvtepu8_epi32(gaps) - 1) << ((Words){0} + k);
    }
}

/* Takes eight samples for differences and sums them. Only if one of them turns out to be too great for a difference
 * are the eight done again, singly. */
static inline uint32_t undo_prediction(uint32_t *y, size_t n, uint32_t x, uint32_t largest)
{
    if (largest >> NARROW_BITS)
        return undo_prediction_singly(y, n, x, largest);
    Words last = (Words){0} + x;
    for (size_t i = 0; i < n; i += 8) {
        Words samples = *(Words *)(y + i), differences = samples >> 1 ^ -(samples & 1);
        Words sums = differences + (Words)_mm256_slli_epi64((__m256i)differences, 32);
        sums += (Words)_mm256_blend_epi32(_mm256_shuffle_epi32((__m256i)sums, 0x55), _mm256_setzero_si256(), 0x33);
        sums += (Words)_mm256_shuffle_epi32(_mm256_permute2x128_si256((__m256i)sums, (__m256i)sums, 8), 0xff);
        Words before = last + sums - differences;
        Counts room = (Counts)_mm256_min_epi32((__m256i)before, (__m256i)(largest - before));
        if (__builtin_expect(_mm256_movemask_ps((__m256)((Counts)_mm256_abs_epi32((__m256i)differences) > room)), 0)) {
            last = (Words){0} + undo_prediction_singly(y + i, 8, last[0], largest);
        } else {
            *(Words *)(y + i) = last + sums;
            last += (Words)_mm256_permutevar8x32_epi32((__m256i)sums, _mm256_set1_epi32(7));
        }
    }
    return last[0];
}
