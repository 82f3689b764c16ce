/* Undoing spatial differences with AVX2; part of avx2.c.
 *
 * A running sum across the lanes of a vector costs about ten instructions, and order 2 needs two. So the
 * block is cut into eight segments instead, one a lane, and each is summed from zero: one addition for
 * each order. What a segment lacks is then a straight line, x + slope * (i + 1), given by the sums at its
 * start; that is added while scaling.
 */

enum { SEGMENTS = 8 };

/* Zeros leave the slope alone, so their effect on x is easily taken back. Writes 64 items. */
static inline void pad_with_zeros(uint32_t *y)
{
#pragma GCC unroll 8
    for (size_t i = 0; i < 64; i += 8)
        *(Words *)(y + i) = (Words){0};
}

/* Transposes the 4 x 4 matrix in each half of four vectors. */
static inline void transpose(Words rows[4])
{
    __m256i a = _mm256_unpacklo_epi32((__m256i)rows[0], (__m256i)rows[1]);
    __m256i b = _mm256_unpackhi_epi32((__m256i)rows[0], (__m256i)rows[1]);
    __m256i c = _mm256_unpacklo_epi32((__m256i)rows[2], (__m256i)rows[3]);
    __m256i d = _mm256_unpackhi_epi32((__m256i)rows[2], (__m256i)rows[3]);
    rows[0] = (Words)_mm256_unpacklo_epi64(a, c);
    rows[1] = (Words)_mm256_unpackhi_epi64(a, c);
    rows[2] = (Words)_mm256_unpacklo_epi64(b, d);
    rows[3] = (Words)_mm256_unpackhi_epi64(b, d);
}

/* Sums each segment from zero, and gives the sums at the end of each. Reads SEGMENTS * length items of y
 * and writes as many of `local`. */
SPECIALISED void sum_segments(const uint32_t *y, size_t length, unsigned order, uint32_t *local, Words *last_x,
                              Words *last_slope)
{
    Words x = {0}, slope = {0}, rows[4];
    for (size_t i = 0; i < length; i += 4) {
        for (size_t r = 0; r < 4; r++)
            rows[r] = (Words)_mm256_loadu2_m128i((const void *)(y + (r + 4) * length + i),
                                                 (const void *)(y + r * length + i));
        transpose(rows);
        for (size_t r = 0; r < 4; r++)
            rows[r] = x += order == 2 ? slope += rows[r] : rows[r];
        transpose(rows);
        for (size_t r = 0; r < 4; r++)
            _mm256_storeu2_m128i((void *)(local + (r + 4) * length + i), (void *)(local + r * length + i),
                                 (__m256i)rows[r]);
    }
    *last_x = x;
    *last_slope = slope;
}

/* X * 2^E is exact, so fusing it with the addition changes no bit. Writes 8 items. */
SPECIALISED void scale_eight(Words x, Scaling by, void *out)
{
    if (by.precision == SINGLE) {
        __m256 step = _mm256_set1_ps((float)by.step), reference = _mm256_set1_ps((float)by.reference);
        _mm256_storeu_ps(out, _mm256_fmadd_ps(_mm256_cvtepi32_ps((__m256i)x), step, reference));
        return;
    }
    __m128i halves[] = {_mm256_castsi256_si128((__m256i)x), _mm256_extracti128_si256((__m256i)x, 1)};
    for (size_t h = 0; h < 2; h++) {
        __m256d step = _mm256_set1_pd(by.step), reference = _mm256_set1_pd(by.reference);
        __m256d values = _mm256_fmadd_pd(_mm256_cvtepi32_pd(halves[h]), step, reference) * by.factor;
        if (by.precision == DOUBLE)
            _mm256_storeu_pd((double *)out + 4 * h, values);
        else
            _mm_storeu_ps((float *)out + 4 * h, _mm256_cvtpd_ps(values));
    }
}

/* Adds the line, scales, and returns the OR of all X. Reads n items and writes n. */
SPECIALISED Words scale_segment(const uint32_t *local, size_t n, Sums start, Scaling by, void *out)
{
    Words seen = {0}, line = start.x + start.slope * (LANE + 1);
    size_t i = 0, size = item_size_of(&by);
#pragma GCC unroll 2
    for (; i + 8 <= n; i += 8, line += 8 * start.slope) {
        Words x = *(const Words *)(local + i) + line;
        seen |= x;
        scale_eight(x, by, item(out, i, size));
    }
    for (; i < n; i++) {
        uint32_t x = local[i] + start.x + start.slope * (uint32_t)(i + 1);
        seen |= x;
        store(out, i, size, scaled(x, &by));
    }
    return seen;
}

SPECIALISED bool integrate_as(uint32_t *y, size_t n, unsigned order, Sums *sums, Scaling by, void *out)
{
    Words seen = {0};
    if (order == 0) {
        seen = scale_segment(y, n, (Sums){0, 0}, by, out);
    } else {
        ALIGNED uint32_t local[BLOCK];
        size_t length = round_up(n, 8 * SEGMENTS) / SEGMENTS, done = 0;
        Words x, slope;
        pad_with_zeros(y + n);
        if (order == 1)
            sum_segments(y, length, 1, local, &x, &slope);
        else
            sum_segments(y, length, 2, local, &x, &slope);
        Sums at = *sums;
        for (size_t s = 0; done < n; s++, done += length) {
            seen |= scale_segment(local + done, least(length, n - done), at, by, item(out, done, item_size_of(&by)));
            at = (Sums){at.x + at.slope * (uint32_t)length + x[s], at.slope + slope[s]};
        }
        *sums = (Sums){at.x - at.slope * (uint32_t)(done - n), at.slope};
    }
    return _mm256_testz_si256((__m256i)seen, _mm256_set1_epi32(-(1 << NARROW_BITS)));
}

static bool integrate(uint32_t *y, size_t n, unsigned order, Sums *sums, const Scaling *by, void *out)
{
    switch (by->precision) {
    case SINGLE: return integrate_as(y, n, order, sums, (Scaling){by->reference, by->step, 1, SINGLE}, out);
    case DOUBLE: return integrate_as(y, n, order, sums, (Scaling){by->reference, by->step, by->factor, DOUBLE}, out);
    default: return integrate_as(y, n, order, sums, (Scaling){by->reference, by->step, by->factor, DOUBLE_ROUNDED}, out);
    }
}

/* The second sum of N values weighs y[i] by N - i. Summing whole vectors twice weighs it by the number of
 * vectors from its own to the last, which is (N - i + its lane) / 8. */
static void skim(uint32_t *y, size_t n, unsigned order, Sums *sums)
{
    size_t padded = round_up(n, 8);
    Words once = {0}, twice = {0};
    *(Words *)(y + n) = (Words){0};
#pragma GCC unroll 4
    for (size_t i = 0; i < padded; i += 8)
        twice += once += *(Words *)(y + i);
    twice = 8 * twice - (LANE + (uint32_t)(padded - n)) * once;
    uint32_t first = 0, second = 0;
    for (size_t lane = 0; lane < 8; lane++) {
        first += once[lane];
        second += twice[lane];
    }
    *sums = order == 1 ? (Sums){sums->x + first, 0}
                       : (Sums){sums->x + sums->slope * (uint32_t)n + second, sums->slope + first};
}
