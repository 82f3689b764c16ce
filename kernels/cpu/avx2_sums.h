/* Undoing spatial differences with AVX2; part of avx2.c.
 *
 * A running sum across the lanes of a vector costs about ten instructions, and order 2 needs two. So the
 * block is cut into eight segments instead, one a lane, and each is summed from zero: one addition for
 * each order. What a segment lacks is then a straight line, x + slope * (i + 1), given by the sums at its
 * start; that is added while scaling.
 */

enum { SEGMENTS = 8 };

/* Writes n items, a multiple of 8. */
SPECIALISED void pad(uint32_t *y, size_t n, uint32_t value)
{
#pragma GCC unroll 8
    for (size_t i = 0; i < n; i += 8)
        *(Words *)(y + i) = (Words){0} + value;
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

/* Each segment summed from zero. */
typedef struct {
    ALIGNED uint32_t x[BLOCK];
    Words last_x, last_slope;
} Segments;

/* Reads SEGMENTS * length items of y. */
SPECIALISED void sum_segments(const uint32_t *y, size_t length, unsigned order, Segments *segments, Hint hint)
{
    Words x = {0}, slope = {0}, rows[4];
    for (size_t i = 0; i < length; i += 4) {
        prefetch(hint, i * SEGMENTS * HINT_BYTES);
        for (size_t r = 0; r < 4; r++) {
            const uint32_t *low = y + r * length + i, *high = low + 4 * length;
            rows[r] = (Words)_mm256_loadu2_m128i((const void *)high, (const void *)low);
        }
        transpose(rows);
        for (size_t r = 0; r < 4; r++)
            rows[r] = x += order == 2 ? slope += rows[r] : rows[r];
        transpose(rows);
        for (size_t r = 0; r < 4; r++) {
            uint32_t *low = segments->x + r * length + i, *high = low + 4 * length;
            _mm256_storeu2_m128i((void *)high, (void *)low, (__m256i)rows[r]);
        }
    }
    segments->last_x = x;
    segments->last_slope = slope;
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

SPECIALISED bool integrate_as(Precision precision, uint32_t *y, size_t n, Sums *sums, const Scaling *scaling,
                              void *out, Hint hint)
{
    const Scaling by = {scaling->reference, scaling->step, scaling->factor, precision};
    size_t size = item_size_of(&by);
    Sums at = *sums;
    Words seen = {0};
    if (at.order == 0) {
        /* There is too little to compute to hide the wait for this block's memory, so the next one's is asked for. */
        for (size_t byte = 0; byte < n * size; byte += 64)
            prefetch(out, n * size + byte);
        seen = scale_segment(y, n, (Sums){0}, by, out);
    } else {
        Segments segments;
        size_t length = round_up(n, 8 * SEGMENTS) / SEGMENTS, done = 0;
        pad(y + n, 8 * SEGMENTS, 0); /* zeros leave the slope alone, so their effect is easily taken back */
        if (at.order == 1)
            sum_segments(y, length, 1, &segments, hint);
        else
            sum_segments(y, length, 2, &segments, hint);
        for (size_t s = 0; done < n; s++, done += length) {
            seen |= scale_segment(segments.x + done, least(length, n - done), at, by, item(out, done, size));
            at.x += at.slope * (uint32_t)length + segments.last_x[s];
            at.slope += segments.last_slope[s];
        }
        sums->x = at.x - at.slope * (uint32_t)(done - n);
        sums->slope = at.slope;
    }
    return _mm256_testz_si256((__m256i)seen, _mm256_set1_epi32(-(1 << NARROW_BITS)));
}

static bool integrate(uint32_t *y, size_t n, Sums *sums, const Scaling *scaling, void *out, Hint hint)
{
    switch (scaling->precision) {
    case SINGLE: return integrate_as(SINGLE, y, n, sums, scaling, out, hint);
    case DOUBLE: return integrate_as(DOUBLE, y, n, sums, scaling, out, hint);
    default: return integrate_as(DOUBLE_ROUNDED, y, n, sums, scaling, out, hint);
    }
}

typedef int64_t Longs __attribute__((vector_size(32)));

/* The sums of lanes 0 to 3 and of lanes 4 to 7, given those of the upper bits and those modulo 2^32. */
static inline void join_sums(Counts upper, Words wrapped, unsigned shift, Longs halves[2])
{
    __m256i lower = (__m256i)(wrapped - ((Words)upper << shift));
    __m256i uppers[] = {_mm256_cvtepi32_epi64(_mm256_castsi256_si128((__m256i)upper)),
                        _mm256_cvtepi32_epi64(_mm256_extracti128_si256((__m256i)upper, 1))};
    halves[0] = (Longs)_mm256_slli_epi64(uppers[0], (int)shift) +
                (Longs)_mm256_cvtepu32_epi64(_mm256_castsi256_si128(lower));
    halves[1] = (Longs)_mm256_slli_epi64(uppers[1], (int)shift) +
                (Longs)_mm256_cvtepu32_epi64(_mm256_extracti128_si256(lower, 1));
}

/* The second sum of N values weighs y[i] by N - i. Summing whole vectors twice weighs it by the number of
 * vectors from its own to the last, which is (N - i + its lane) / 8.
 *
 * Those weights add up to less than 2^14 in a lane, so the sums of the upper 16 bits of Y cannot wrap, and
 * nor can those of the lower 16. The latter are what is left of the sums modulo 2^32. */
static Moments skim(uint32_t *y, size_t n)
{
    enum { LOWER_BITS = 16 };
    size_t padded = round_up(n, 8);
    Words once = {0}, twice = {0};
    Counts upper_once = {0}, upper_twice = {0};
    pad(y + n, 8, 0);
#pragma GCC unroll 4
    for (size_t i = 0; i < padded; i += 8) {
        Words eight = *(Words *)(y + i);
        twice += once += eight;
        upper_twice += upper_once += (Counts)eight >> LOWER_BITS;
    }
    Longs first[2], second[2];
    join_sums(upper_once, once, LOWER_BITS, first);
    join_sums(upper_twice, twice, LOWER_BITS, second);
    Longs sums = first[0] + first[1];
    Longs weighted = 8 * (second[0] + second[1]) - 4 * first[1];
    int64_t sum = sums[0] + sums[1] + sums[2] + sums[3];
    int64_t by_lane = sums[1] + 2 * sums[2] + 3 * sums[3] + (int64_t)(padded - n) * sum;
    return (Moments){sum, weighted[0] + weighted[1] + weighted[2] + weighted[3] - by_lane};
}
