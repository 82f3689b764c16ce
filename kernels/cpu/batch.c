/* Decodes whole fields, a large one on several threads.
 *
 * Differencing makes each value depend on all before it. A thread therefore skims from the start of the field
 * to its own part, which is several times quicker than decoding; later parts are shorter to make up for it,
 * and no thread waits for another. Skimming guesses the sums from their low 32 bits. Each guess is compared
 * afterwards with where the part before really ended, and a part that guessed wrong is decoded again.
 */
#include <pthread.h>

#include "decoder.h"

enum {
    MOST_THREADS = 8,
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
    Cursor guess;
} Part;

/* Writes exactly the points from `first` up to `end` of the row. */
static void decode_points(Decoder *decoder, size_t first, size_t end, void *row)
{
    for (; first < end; first += BLOCK) {
        void *out = item(row, first, item_size_of(&decoder->scaling));
        next_points(decoder, first, least(BLOCK, end - first), out, out);
    }
}

static void *decode_part(void *argument)
{
    Part *part = argument;
    Decoder *decoder = &part->decoder;
    const Field *field = decoder->field;
    size_t points = part->first;
    skip_values(decoder, field->has_bitmap ? decoder->kernels->count(field->bitmap.at, points) : points);
    part->guess = decoder->cursor;
    decode_points(decoder, part->first, part->end, part->row);
    return NULL;
}

/* Where a part starts, if all are to end at the same time: each is 1 - cost times as long as the last. */
static size_t start_of_part(size_t index, size_t parts, size_t points, double cost)
{
    double before = 0, total = 0, length = 1;
    for (size_t i = 0; i < parts; i++, length *= 1 - cost) {
        before += i < index ? length : 0;
        total += length;
    }
    return index == parts ? points : (size_t)((double)points * before / total) / BLOCK * BLOCK;
}

static void decode_in_parts(const Decoder *decoder, size_t points, void *row, size_t count)
{
    Part parts[MOST_THREADS];
    pthread_t threads[MOST_THREADS];
    bool started[MOST_THREADS];
    double cost = decoder->groups.order ? SKIMMING_COST : 0;
    for (size_t i = count; i-- > 0;) {
        Part *part = &parts[i];
        part->decoder = *decoder;
        part->first = start_of_part(i, count, points, cost);
        part->end = start_of_part(i + 1, count, points, cost);
        part->row = row;
        started[i] = i > 0 && pthread_create(&threads[i], NULL, decode_part, part) == 0;
    }
    decode_part(&parts[0]);
    for (size_t i = 1; i < count; i++) {
        Part *part = &parts[i];
        const Cursor *truth = &parts[i - 1].decoder.cursor;
        if (started[i])
            pthread_join(threads[i], NULL);
        if (!started[i] || part->guess.x != truth->x || part->guess.slope != truth->slope) {
            part->decoder.cursor = *truth;
            decode_points(&part->decoder, part->first, part->end, row);
        }
    }
}

void check_fields(const Kernels *kernels, const Field *fields, size_t count, size_t points, Fault *faults)
{
    Census census = {0};
    Decoder decoder;
    for (size_t i = 0; i < count; i++)
        faults[i] = open_decoder(&decoder, kernels, &fields[i], points, sizeof(float), &census);
}

void decode_fields(const Kernels *kernels, const Field *fields, Output out, size_t threads, Fault *faults)
{
    size_t parts = least(least(threads, MOST_THREADS), out.points / POINTS_A_THREAD);
    Census census = {0};
    Decoder decoder;
    for (size_t i = 0; i < out.rows; i++) {
        void *row = item(out.at, i * out.points, out.item_size);
        faults[i] = open_decoder(&decoder, kernels, &fields[i], out.points, out.item_size, &census);
        if (faults[i])
            continue;
        if (parts > 1 && decoder.form == GROUPED && (decoder.narrow || decoder.groups.order == 0))
            decode_in_parts(&decoder, out.points, row, parts);
        else
            decode_points(&decoder, 0, out.points, row);
    }
}
