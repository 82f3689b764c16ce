/* Undoing spatial differences with NEON; part of neon.c.
 *
 * One load deals sixteen values out to four vectors, so that each lane has four neighbours. Three additions
 * sum those up in every lane at once, and only the lanes' totals need a running sum across a vector. One
 * store puts the values back in order.
 */

/* Replaces sixteen values by their running sums. Every lane of `carried` has the sum before them. */
SPECIALISED void sum_sixteen(uint32x4x4_t *values, uint32x4_t *carried)
{
    const uint32x4_t zero = {0};
    for (size_t i = 1; i < 4; i++)
        values->val[i] += values->val[i - 1];
    uint32x4_t through = values->val[3] + vextq_u32(zero, values->val[3], 3);
    through += vextq_u32(zero, through, 2) + *carried;
    uint32x4_t before = through - values->val[3];
    for (size_t i = 0; i < 3; i++)
        values->val[i] += before;
    values->val[3] = through;
    *carried = vdupq_laneq_u32(through, 3);
}

/* X * 2^E is exact, so fusing it with the addition changes no bit. */
static inline float64x2_t scale_two(uint32x2_t x, Scaling by)
{
    return vfmaq_n_f64(vdupq_n_f64(by.reference), vcvtq_f64_u64(vmovl_u32(x)), by.step) * by.factor;
}

SPECIALISED float32x4_t scale_four(uint32x4_t x, Scaling by)
{
    if (by.precision == SINGLE)
        return vfmaq_n_f32(vdupq_n_f32((float)by.reference), vcvtq_f32_u32(x), (float)by.step);
    return vcvt_high_f32_f64(vcvt_f32_f64(scale_two(vget_low_u32(x), by)), scale_two(vget_high_u32(x), by));
}

/* Takes n values, a multiple of 16, and returns the OR of all X. It writes float32. */
SPECIALISED uint32_t integrate_as(Precision precision, unsigned order, const uint32_t *y, size_t n, Sums *sums,
                                  const Scaling *scaling, float *out)
{
    const Scaling by = {scaling->reference, scaling->step, scaling->factor, precision};
    uint32x4_t x = vdupq_n_u32(sums->x), slope = vdupq_n_u32(sums->slope), seen = {0};
    for (size_t i = 0; i < n; i += 16) {
        uint32x4x4_t values = vld4q_u32(y + i);
        if (order == 2)
            sum_sixteen(&values, &slope);
        if (order)
            sum_sixteen(&values, &x);
        seen |= values.val[0] | values.val[1] | values.val[2] | values.val[3];
        float32x4x4_t scaled = {{scale_four(values.val[0], by), scale_four(values.val[1], by),
                                 scale_four(values.val[2], by), scale_four(values.val[3], by)}};
        vst4q_f32(out + i, scaled);
    }
    sums->x = x[0];
    sums->slope = slope[0];
    return seen[0] | seen[1] | seen[2] | seen[3];
}

SPECIALISED uint32_t integrate_in(Precision precision, const uint32_t *y, size_t n, Sums *sums,
                                  const Scaling *scaling, float *out)
{
    switch (sums->order) {
    case 0: return integrate_as(precision, 0, y, n, sums, scaling, out);
    case 1: return integrate_as(precision, 1, y, n, sums, scaling, out);
    default: return integrate_as(precision, 2, y, n, sums, scaling, out);
    }
}

/* Output in float64, and the last few values, are left to the portable loop. */
static bool integrate(uint32_t *y, size_t n, Sums *sums, const Scaling *scaling, void *out, Hint hint)
{
    size_t whole = scaling->precision == DOUBLE ? 0 : n / 16 * 16;
    uint32_t seen = scaling->precision == SINGLE ? integrate_in(SINGLE, y, whole, sums, scaling, out)
                                                 : integrate_in(DOUBLE_ROUNDED, y, whole, sums, scaling, out);
    if (seen >> NARROW_BITS)
        return false;
    return whole == n || portable_kernels.integrate(y + whole, n - whole, sums, scaling, (float *)out + whole, hint);
}

/* The second sum of N values weighs y[i] by N - i. Summing eight at a time twice weighs it by the number of
 * turns from its own to the last, which is (N - i + its place among the eight) / 8. */
static Moments skim(uint32_t *y, size_t n)
{
    size_t padded = round_up(n, 8);
    int64x2_t once[4] = {{0}}, twice[4] = {{0}};
    pad(y + n, 8, 0);
    for (size_t i = 0; i < padded; i += 8)
        for (size_t half = 0; half < 2; half++) {
            int32x4_t four = vreinterpretq_s32_u32(vld1q_u32(y + i + 4 * half));
            twice[2 * half] += once[2 * half] = vaddw_s32(once[2 * half], vget_low_s32(four));
            twice[2 * half + 1] += once[2 * half + 1] = vaddw_high_s32(once[2 * half + 1], four);
        }
    Moments moments = {0};
#pragma GCC unroll 8
    for (size_t place = 0; place < 8; place++) {
        int64_t sum = once[place / 2][place % 2];
        moments.sum += sum;
        moments.sum_of_sums += 8 * twice[place / 2][place % 2] - (int64_t)(place + padded - n) * sum;
    }
    return moments;
}
