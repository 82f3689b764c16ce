/* Ensemble statistics, as statistics.py defines them, for every instruction set.
 *
 * A lane is a point, so nothing crosses lanes. The block is cut into strips of a few vectors; a strip of
 * every member stays in the L1 cache while each statistic passes over it with its sums in registers.
 * Each routine reads STRIP items of every member and writes STRIP items of its results.
 *
 * The including file defines the vectors `Floats`, `Doubles` and `Counts`, and on them `lesser` and
 * `greater` (which give their second argument if the first is NaN), `widen` and `multiply_add`.
 */

enum { LANES = sizeof(Floats) / sizeof(float), HALF = LANES / 2, VECTORS = 4, STRIP = VECTORS * LANES };

typedef struct {
    float *at;
    size_t members;
    bool complete; /* no member is absent at any point */
    ALIGNED float count[STRIP], mean[STRIP], spread[STRIP];
} Strip;

static inline Floats *vectors_of(const Strip *strip, size_t member)
{
    return (Floats *)(strip->at + member * ROOM);
}

/* Mean and spread in one pass; false if a value is absent or infinite.
 *
 * Squares are taken about the first member. That is never more than sqrt(N) spreads from the mean, so
 * the final subtraction loses at most log2(N) of float64's 53 bits. */
static bool quick_moments(Strip *strip)
{
    ALIGNED double sums[STRIP], squares[STRIP];
    for (size_t start = 0; start < STRIP; start += VECTORS * HALF) {
        Doubles origin[VECTORS], sum[VECTORS], square[VECTORS], one = (Doubles){0} + 1;
        for (size_t v = 0; v < VECTORS; v++) {
            origin[v] = sum[v] = widen(strip->at + start + v * HALF);
            square[v] = sum[v] - origin[v];
        }
        for (size_t member = 1; member < strip->members; member++)
            for (size_t v = 0; v < VECTORS; v++) {
                Doubles value = widen(strip->at + member * ROOM + start + v * HALF);
                Doubles offset = value - origin[v];
                sum[v] = multiply_add(value, one, sum[v]); /* keeps the adders free for the conversions */
                square[v] = multiply_add(offset, offset, square[v]);
            }
        for (size_t v = 0; v < VECTORS; v++) {
            ((Doubles *)(sums + start))[v] = sum[v];
            ((Doubles *)(squares + start))[v] = square[v];
        }
    }
    double members = (double)strip->members, share = 1 / members;
    int64_t unsound = 0;
    for (size_t i = 0; i < STRIP; i++) {
        double offset = (sums[i] - members * strip->at[i]) * share;
        strip->mean[i] = (float)(sums[i] * share);
        strip->spread[i] = (float)sqrt(squares[i] * share - offset * offset);
        unsound |= !(squares[i] < INFINITY);
    }
    return !unsound;
}

/* Mean and spread over the members present, in two passes. */
static void careful_moments(Strip *strip)
{
    double mean[STRIP] = {0}, squares[STRIP] = {0};
    for (size_t member = 0; member < strip->members; member++)
        for (size_t i = 0; i < STRIP; i++) {
            double value = strip->at[member * ROOM + i];
            mean[i] += value == value ? value : 0;
        }
    for (size_t i = 0; i < STRIP; i++)
        mean[i] /= strip->count[i];
    for (size_t member = 0; member < strip->members; member++)
        for (size_t i = 0; i < STRIP; i++) {
            double offset = strip->at[member * ROOM + i] - mean[i];
            squares[i] += offset == offset ? offset * offset : 0;
        }
    for (size_t i = 0; i < STRIP; i++) {
        strip->mean[i] = (float)mean[i];
        strip->spread[i] = (float)sqrt(squares[i] / strip->count[i]);
    }
}

/* How many members pass a comparison, or for COUNT are present. */
SPECIALISED void count_members(const Strip *strip, Kind kind, float threshold, float *out)
{
    Counts counts[VECTORS];
    for (size_t v = 0; v < VECTORS; v++)
        counts[v] = (Counts){0};
    for (size_t member = 0; member < strip->members; member++)
        for (size_t v = 0; v < VECTORS; v++) {
            Floats x = vectors_of(strip, member)[v];
            counts[v] -= kind == GE   ? x >= threshold /* true is -1 */
                         : kind == GT ? x > threshold
                         : kind == LE ? x <= threshold
                         : kind == LT ? x < threshold
                                      : x == x;
        }
    for (size_t v = 0; v < VECTORS; v++)
        ((Floats *)out)[v] = __builtin_convertvector(counts[v], Floats);
}

SPECIALISED void probability(const Strip *strip, Kind kind, double threshold, float *restrict out)
{
    count_members(strip, kind, (float)threshold, out);
    for (size_t i = 0; i < STRIP; i++)
        out[i] /= strip->count[i];
}

SPECIALISED void extreme(const Strip *strip, Kind kind, float *out)
{
    Floats best[VECTORS];
    for (size_t v = 0; v < VECTORS; v++)
        best[v] = (Floats){0} + (kind == MINIMUM ? INFINITY : -INFINITY);
    for (size_t member = 0; member < strip->members; member++)
        for (size_t v = 0; v < VECTORS; v++)
            best[v] = (kind == MINIMUM ? lesser : greater)(vectors_of(strip, member)[v], best[v]);
    for (size_t v = 0; v < VECTORS; v++)
        ((Floats *)out)[v] = best[v];
}

/* Sorts each point's members in place, absent ones last as infinity, by Batcher's merge exchange (Knuth's
 * algorithm 5.2.2M): its comparisons do not depend on the data, so all lanes go through them together. */
static void sort_members(const Strip *strip)
{
    size_t n = strip->members, top = 1;
    for (size_t member = 0; member < n && !strip->complete; member++)
        for (size_t v = 0; v < VECTORS; v++)
            vectors_of(strip, member)[v] = lesser(vectors_of(strip, member)[v], (Floats){0} + INFINITY);
    while (2 * top < n)
        top *= 2;
    const Strip rows = {.at = strip->at}; /* a copy that the stores below cannot alias */
    for (size_t p = top; p; p /= 2)
        for (size_t q = top, r = 0, distance = p; distance; distance = q - p, q /= 2, r = p)
            for (size_t i = r; i + distance < n; i++, i += (i & p) ^ r) {
                Floats *low = vectors_of(&rows, i), *high = vectors_of(&rows, i + distance);
                for (size_t v = 0; v < VECTORS; v++) {
                    Floats a = low[v], b = high[v];
                    low[v] = lesser(a, b);
                    high[v] = greater(a, b);
                }
            }
}

/* Of sorted members, at n points from `start` on that all have the same count. */
SPECIALISED void interpolate(const Strip *strip, double percent, size_t start, size_t n, float *restrict out)
{
    double rank = (strip->count[start] > 0 ? strip->count[start] - 1 : 0) * (percent / 100);
    size_t whole = (size_t)rank;
    double part = rank - (double)whole;
    const float *below = strip->at + whole * ROOM, *above = part > 0 ? below + ROOM : below;
    for (size_t i = start; i < start + n; i++)
        out[i] = (float)(below[i] + ((double)above[i] - below[i]) * part);
}

static void percentile(const Strip *strip, double percent, float *out)
{
    if (strip->complete)
        interpolate(strip, percent, 0, STRIP, out);
    else
        for (size_t i = 0; i < STRIP; i++)
            interpolate(strip, percent, i, 1, out);
}

static void take_statistic(const Strip *strip, Statistic statistic, float *restrict out)
{
    switch (statistic.kind) {
    case COUNT: copy_vectors((const char *)strip->count, sizeof strip->count, (char *)out); break;
    case MEAN: copy_vectors((const char *)strip->mean, sizeof strip->mean, (char *)out); break;
    case SPREAD: copy_vectors((const char *)strip->spread, sizeof strip->spread, (char *)out); break;
    case MINIMUM: extreme(strip, MINIMUM, out); break;
    case MAXIMUM: extreme(strip, MAXIMUM, out); break;
    case GE: probability(strip, GE, statistic.parameter, out); break;
    case GT: probability(strip, GT, statistic.parameter, out); break;
    case LE: probability(strip, LE, statistic.parameter, out); break;
    case LT: probability(strip, LT, statistic.parameter, out); break;
    default: percentile(strip, statistic.parameter, out);
    }
    if (!strip->complete)
        for (size_t i = 0; i < STRIP; i++)
            out[i] = strip->count[i] > 0 ? out[i] : NAN;
}

/* Sets the strip's counts, and its moments if they are wanted. */
static void survey(Strip *strip, bool moments)
{
    strip->complete = moments && quick_moments(strip);
    if (strip->complete) {
        fill((double)strip->members, STRIP, sizeof(float), strip->count);
        return;
    }
    count_members(strip, COUNT, 0, strip->count);
    int lacking = 0;
    for (size_t i = 0; i < STRIP; i++)
        lacking |= strip->count[i] != (float)strip->members;
    strip->complete = !lacking;
    if (moments)
        careful_moments(strip);
}

static void summarise(const Panel *panel, size_t n)
{
    unsigned wanted = 0;
    for (size_t k = 0; k < panel->statistic_count; k++)
        wanted |= 1u << panel->statistics[k].kind;
    Strip strip = {.members = panel->member_count};
    for (size_t start = 0; start < n; start += STRIP) {
        strip.at = panel->members + start;
        survey(&strip, wanted & (1 << MEAN | 1 << SPREAD));
        for (size_t k = 0; k < panel->statistic_count; k++)
            if (panel->statistics[k].kind != PERCENTILE)
                take_statistic(&strip, panel->statistics[k], panel->results + k * ROOM + start);
        if (!(wanted & 1 << PERCENTILE))
            continue;
        sort_members(&strip); /* last, because it overwrites NaN */
        for (size_t k = 0; k < panel->statistic_count; k++)
            if (panel->statistics[k].kind == PERCENTILE)
                take_statistic(&strip, panel->statistics[k], panel->results + k * ROOM + start);
    }
}
