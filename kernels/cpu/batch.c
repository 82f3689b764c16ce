/* Decodes a batch of fields, one after another: parts of each, or all of it. A large one may take several threads.
 *
 * Differencing makes each value depend on all before it. A thread therefore skims from the start of the field
 * to its own share, which is several times quicker than decoding; later shares are shorter to make up for it,
 * and no thread waits for another.
 */
#include "points.h"

enum {
#ifdef FUZZING_BUILD_MODE_UNSAFE_FOR_PRODUCTION
    POINTS_A_THREAD = BLOCK,
#else
    POINTS_A_THREAD = 1 << 18, /* fewer take less time than starting the thread */
#endif
};

static const double SKIMMING_COST = 0.3; /* as a share of the cost of decoding */

typedef struct {
    Decoder decoder;
    size_t first, end;
    void *row;
} Share;

/* Writes exactly the points from `first` up to `end` of the row. */
static void decode_points(Decoder *decoder, size_t first, size_t end, void *row)
{
    for (; first < end; first += BLOCK) {
        void *out = item(row, first, item_size_of(&decoder->scaling));
        next_points(decoder, (Block){first, least(BLOCK, end - first)}, out, out);
    }
}

static void decode_share(void *argument)
{
    Share *share = argument;
    decode_points(&share->decoder, share->first, share->end, share->row);
}

/* Where a share starts, if all are to end at the same time: each is 1 - cost times as long as the last. */
static size_t start_of_share(size_t index, size_t shares, size_t points, double cost)
{
    double before = 0, total = 0, length = 1;
    for (size_t i = 0; i < shares; i++, length *= 1 - cost) {
        before += i < index ? length : 0;
        total += length;
    }
    return index == shares ? points : (size_t)((double)points * before / total) / BLOCK * BLOCK;
}

static void decode_in_shares(const Decoder *decoder, size_t points, void *row, size_t count)
{
    Share shares[MOST_THREADS];
    double cost = decoder->groups.order ? SKIMMING_COST : 0;
    for (size_t i = 0; i < count; i++) {
        size_t first = start_of_share(i, count, points, cost);
        shares[i] = (Share){*decoder, first, start_of_share(i + 1, count, points, cost), row};
    }
    run_on_threads(decode_share, shares, sizeof(Share), count);
}

void check_fields(const Kernels *kernels, const Field *fields, size_t count, size_t points, Fault *faults)
{
    Census census = {0};
    Decoder decoder;
    for (size_t i = 0; i < count; i++)
        faults[i] = open_and_check(&decoder, kernels, &fields[i], points, &census);
}

void decode_fields(const Kernels *kernels, const Field *fields, Output out, size_t threads, Fault *faults)
{
    size_t shares = least(least(threads, MOST_THREADS), out.points / POINTS_A_THREAD);
    Census census = {0};
    Decoder decoder;
    for (size_t i = 0; i < out.rows; i++) {
        void *row = item(out.at, i * out.points, out.item_size);
        faults[i] = open_decoder(&decoder, kernels, &fields[i], out.points, out.item_size, &census);
        if (faults[i])
            continue;
        if (shares > 1 && decoder.form == GROUPED && (decoder.narrow || decoder.groups.order == 0))
            decode_in_shares(&decoder, out.points, row, shares);
        else
            decode_points(&decoder, 0, out.points, row);
        faults[i] = decoder.fault;
    }
}

void decode_parts(const Kernels *kernels, const Field *fields, size_t points, Parts parts, Output out, Fault *faults)
{
    Census census = {0};
    Decoder decoder;
    for (size_t i = 0; i < out.rows; i++) {
        float *row = (float *)out.at + i * out.points;
        faults[i] = open_decoder(&decoder, kernels, &fields[i], points, sizeof(float), &census);
        if (faults[i])
            continue;
        for (Walk walk = {.parts = parts}; next_block(&walk);)
            next_points(&decoder, walk.block, row + walk.column, row + walk.column);
        faults[i] = finish_decoder(&decoder);
    }
}
