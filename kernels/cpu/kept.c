/* Keeps fields ready, so that any part of them can be decoded at once and over and over.
 *
 * Checking a field reads its whole group table, which takes longer than decoding a small part. So the opened
 * decoders are kept, and each call works on copies of them.
 */
#include <stdlib.h>

#include "points.h"

struct Kept {
    const Kernels *kernels;
    Ensemble ensemble;
    Decoder *decoders; /* one that has a fault has no field */
    Waypoint *waypoints;
    size_t waypoint_count;
};

static size_t fields_of(const Member *member) { return member->added + member->subtracted; }

static Decoder *allocate_decoders(size_t count)
{
    return allocate_aligned(_Alignof(Decoder), (count ? count : 1) * sizeof(Decoder));
}

static bool needs_waypoints(const Decoder *decoder) { return decoder->field && decoder->form != CONSTANT; }

static bool add_waypoints(Kept *kept, size_t points)
{
    size_t each = (points + WAYPOINT_SPACING - 1) / WAYPOINT_SPACING;
    for (size_t i = 0; i < kept->ensemble.field_count; i++)
        kept->waypoint_count += needs_waypoints(&kept->decoders[i]) ? each : 0;
    Waypoint *next = kept->waypoints = malloc((kept->waypoint_count + 1) * sizeof(Waypoint));
    for (size_t i = 0; next && i < kept->ensemble.field_count; i++) {
        Decoder *decoder = &kept->decoders[i];
        if (needs_waypoints(decoder)) {
            find_waypoints(decoder, points, next);
            decoder->waypoints = next;
            next += each;
        }
    }
    return next != NULL;
}

Kept *keep_fields(const Kernels *kernels, Ensemble ensemble, size_t points, bool with_waypoints, Fault *faults)
{
    Kept *kept = malloc(sizeof *kept);
    if (!kept)
        return NULL;
    *kept = (Kept){kernels, ensemble, allocate_decoders(ensemble.field_count), NULL, 0};
    Census census = {0};
    for (size_t i = 0; kept->decoders && i < ensemble.field_count; i++) {
        faults[i] = open_and_check(&kept->decoders[i], kernels, &ensemble.fields[i], points, &census);
        if (faults[i])
            kept->decoders[i].field = NULL;
    }
    if (kept->decoders && (!with_waypoints || add_waypoints(kept, points)))
        return kept;
    free_kept(kept);
    return NULL;
}

size_t kept_bytes(const Kept *kept)
{
    return kept->ensemble.field_count * sizeof(Decoder) + kept->waypoint_count * sizeof(Waypoint);
}

void free_kept(Kept *kept)
{
    free_aligned(kept->decoders);
    free(kept->waypoints);
    free(kept);
}

/* Asks for the bytes of the stretch after next, and for the waypoint of the one after that. The rows of a
 * crop lie too far apart for the processor to foresee them. */
static void prefetch_ahead(const Decoder *decoder, const Walk *walk)
{
    enum { LINE = 64, LINES = 8 };
    if (decoder->form != GROUPED || !decoder->waypoints || walk->within || walk->index + 2 >= walk->parts.count)
        return;
    const uint32_t *starts = walk->parts.starts + walk->index;
    prefetch(decoder->waypoints, starts[2] / WAYPOINT_SPACING * sizeof(Waypoint));
    if (decoder->field->has_bitmap)
        prefetch(decoder->field->bitmap.at, starts[1] / 8);
    size_t first_byte = decoder->waypoints[starts[1] / WAYPOINT_SPACING].cursor.bit / 8;
    for (size_t line = 0; line < LINES; line++)
        prefetch(decoder->field->data.at, first_byte + line * LINE);
}

/* Writes exactly one row, and returns whether float16 has overflowed. */
static bool decode_member(const Member *member, Decoder *decoders, Parts parts, const Normalisation *by,
                          void *row, size_t item_size)
{
    const Kernels *kernels = decoders->kernels;
    ALIGNED float singles[BLOCK];
    bool overflows = false;
    for (Walk walk = {.parts = parts}; next_block(&walk);) {
        void *out = item(row, walk.column, item_size);
        float *values = item_size == sizeof(float) ? out : singles;
        for (size_t k = 0; k < fields_of(member); k++)
            prefetch_ahead(&decoders[k], &walk);
        next_member(member, decoders, walk.block, NULL, values, out);
        if (by)
            kernels->normalise(values, walk.block.n, *by);
        if (values == singles)
            overflows |= kernels->halve(singles, walk.block.n, out);
    }
    return overflows;
}

Outcome decode_kept(const Kept *kept, Parts parts, const Normalisation *normalisations, Output out,
                    bool *overflows)
{
    size_t most_fields = 0;
    for (size_t m = 0; m < out.rows; m++)
        if (fields_of(&kept->ensemble.members[m]) > most_fields)
            most_fields = fields_of(&kept->ensemble.members[m]);
    Decoder *copies = allocate_decoders(most_fields);
    if (!copies)
        return NO_MEMORY;

    const Decoder *next = kept->decoders;
    for (size_t m = 0; m < out.rows; m++) {
        const Member *member = &kept->ensemble.members[m];
        bool is_sound = true;
        for (size_t k = 0; k < fields_of(member); k++) {
            copies[k] = *next++;
            is_sound &= copies[k].field != NULL;
        }
        void *row = item(out.at, m * out.points, out.item_size);
        const Normalisation *by = normalisations ? &normalisations[m] : NULL;
        overflows[m] = is_sound && decode_member(member, copies, parts, by, row, out.item_size);
    }
    free_aligned(copies);
    return DONE;
}
