/* Kernels that are the same source for every instruction set; kernels.h says what each reads and writes.
 *
 * The including file defines `expand_octet`, which does for 8 float32 points what `expand` does for n,
 * and returns the number of values that it used.
 */

static void tally(const uint32_t *widths, const uint32_t *lengths, size_t n, Totals *totals)
{
    Totals sum = *totals;
    uint32_t all_widths = 0; /* wraps only if a width is too great, and then it is not used */
    for (size_t i = 0; i < n; i++) {
        sum.widest = widths[i] > sum.widest ? widths[i] : sum.widest;
        all_widths += widths[i];
    }
    sum.widths += all_widths;
    for (size_t i = 0; lengths && i < n; i++) {
        sum.longest = lengths[i] > sum.longest ? lengths[i] : sum.longest;
        sum.lengths += lengths[i];
        sum.products += (uint64_t)widths[i] * lengths[i];
    }
    *totals = sum;
}

static size_t count(const uint8_t *bitmap, size_t n)
{
    size_t total = 0, words = n / 64;
#pragma GCC unroll 4
    for (size_t i = 0; i < words; i++) {
        uint64_t word;
        memcpy(&word, bitmap + 8 * i, sizeof word);
        total += (size_t)__builtin_popcountll(word);
    }
    uint64_t rest = 0;
    for (size_t octet = 8 * words; octet < (n + 7) / 8; octet++)
        rest = rest << 8 | bitmap[octet];
    return total + (size_t)__builtin_popcountll(rest >> (round_up(n, 8) - n));
}

static void scale_shorts(const uint8_t *restrict data, size_t n, const Scaling *scaling, float *restrict out)
{
    const float step = (float)scaling->step, reference = (float)scaling->reference;
    for (size_t i = 0; i < n; i++) {
        uint16_t x;
        memcpy(&x, data + 2 * i, sizeof x);
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
        x = __builtin_bswap16(x);
#endif
        out[i] = (float)x * step + reference;
    }
}

static inline void fill(double value, size_t n, size_t item_size, void *out)
{
    if (item_size == sizeof(float))
        for (size_t i = 0; i < n; i++)
            ((float *)out)[i] = (float)value;
    else
        for (size_t i = 0; i < n; i++)
            ((double *)out)[i] = value;
}

/* A copy by whole vectors, which compilers do not make of a memcpy this short. */
SPECIALISED void copy_vectors(const char *from, size_t bytes, char *to)
{
#pragma GCC unroll 8
    for (size_t i = 0; i < bytes; i += sizeof(Floats))
        *(Floats *)(to + i) = *(const Floats *)(from + i);
}

SPECIALISED void expand_items(const uint8_t *bitmap, size_t n, const char *values, size_t size, void *out)
{
    for (size_t point = 0; point < n;) {
        size_t end = least(point + 64, n);
        if (end - point == 64) {
            /* Real masks are mostly long runs. */
            uint64_t word = load_word(bitmap + point / 8);
            if (word == UINT64_MAX) {
                copy_vectors(values, 64 * size, item(out, point, size));
                values += 64 * size;
                point = end;
            } else if (word == 0) {
                fill(NAN, 64, size, item(out, point, size));
                point = end;
            }
        }
        if (size == sizeof(float))
            for (; point + 8 <= end; point += 8)
                values += size * expand_octet(bitmap[point / 8], (const float *)values, (float *)out + point);
        for (; point < end; point++) {
            double value = size == sizeof(float) ? *(const float *)values : *(const double *)values;
            store(out, point, size, is_set(bitmap, point) ? value : NAN);
            values += size * is_set(bitmap, point);
        }
    }
}

static void expand(const uint8_t *bitmap, size_t n, const void *values, size_t item_size, void *out)
{
    if (item_size == sizeof(float))
        expand_items(bitmap, n, values, sizeof(float), out);
    else
        expand_items(bitmap, n, values, sizeof(double), out);
}

static void subtract(float *restrict values, const float *restrict others, float lowest, size_t n)
{
    for (size_t i = 0; i < n; i++) {
        float value = others ? values[i] - others[i] : values[i];
        values[i] = ((value <= 0) & (value >= lowest)) ? 0 : value;
    }
}

static void normalise(float *values, size_t n, Normalisation by)
{
    for (size_t i = 0; i < n; i++)
        values[i] = (values[i] - by.mean) / by.deviation;
}

static void reverse(float *values, size_t n)
{
    float *restrict first = values, *restrict last = values + n - n / 2;
    for (size_t i = 0, half = n / 2; i < half; i++) {
        float value = first[i];
        first[i] = last[half - 1 - i];
        last[half - 1 - i] = value;
    }
}
