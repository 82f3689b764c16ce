/* Template 5.42 as a decoder that can be resumed. A block of the stream that is used in part is decompressed twice. */
#include "decoder.h"

enum { MAX_INTERVAL = 4096, STREAM_ROOM = ROOM + 2 * LARGEST_CCSDS_BLOCK };

Fault check_stream(const Field *field)
{
    uint32_t size = field->ccsds.block_size, interval = field->ccsds.interval;
    bool has_blocks = (size == 8 || size == 16 || size == 32 || size == 64) && 0 < interval && interval <= MAX_INTERVAL;
    /* The restricted options are for up to 4 bits, and libaec ignores their flag above 8. */
    bool has_options = !(field->ccsds.flags & CCSDS_RESTRICTED) || field->bits <= 4 || field->bits > 8;
    return (has_blocks && has_options) || field->size == 0 ? SOUND : FAULT_CODEC;
}

/* Decompresses the next n X, at most a block of points, into `room`. Returns where they begin, or NULL for a fault. */
static uint32_t *next_integers(Decoder *decoder, size_t n, uint32_t *room)
{
    const Field *field = decoder->field;
    Stream *stream = &decoder->stream;
    if (decoder->fault || n == 0)
        return NULL;
    size_t size = field->ccsds.block_size, used = stream->used, blocks = (used + n) / size;
    bool is_sound = decoder->kernels->decompress(field, stream, blocks, room);
    stream->used = (uint32_t)(used + n - blocks * size);
    Stream ahead = *stream;
    if (is_sound && (!ahead.used || decoder->kernels->decompress(field, &ahead, 1, room + blocks * size)))
        return room + used;
    decoder->fault = FAULT_CODEC;
    return NULL;
}

void next_of_stream(Decoder *decoder, size_t n, void *out, Hint hint)
{
    ALIGNED uint32_t room[STREAM_ROOM];
    const Scaling *scaling = &decoder->scaling;
    uint32_t *x = next_integers(decoder, n, room);
    if (!x)
        decoder->kernels->fill(NAN, n, item_size_of(scaling), out);
    else if (!decoder->kernels->integrate(x, n, &(Sums){0}, scaling, out, hint))
        for (size_t i = 0; i < n; i++)
            store(out, i, item_size_of(scaling), scaled(x[i], scaling));
}

static void pass_blocks(Decoder *decoder, size_t blocks)
{
    if (!decoder->fault && !decoder->kernels->decompress(decoder->field, &decoder->stream, blocks, NULL))
        decoder->fault = FAULT_CODEC;
}

static void discard_integers(Decoder *decoder, size_t n)
{
    ALIGNED uint32_t room[STREAM_ROOM];
    for (size_t done = 0; done < n; done += BLOCK)
        next_integers(decoder, least(BLOCK, n - done), room);
}

/* Each interval begins with an X in full, so no X of an earlier interval is needed. */
void skip_in_stream(Decoder *decoder, size_t n)
{
    Stream *stream = &decoder->stream;
    if (n == 0)
        return;
    size_t size = decoder->field->ccsds.block_size, interval = decoder->field->ccsds.interval;
    size_t target = stream->block * size + stream->used + n, first_block = target / size / interval * interval;
    if (first_block > stream->block) {
        pass_blocks(decoder, first_block - stream->block);
        stream->used = 0;
        n = target - first_block * size;
    }
    discard_integers(decoder, n);
}

Fault finish_decoder(Decoder *decoder)
{
    size_t values = decoder->field->size, size = decoder->field->ccsds.block_size;
    if (decoder->form == STREAM && values)
        pass_blocks(decoder, (values + size - 1) / size - decoder->stream.block);
    return decoder->fault;
}

Fault open_and_check(Decoder *decoder, const Kernels *kernels, const Field *field, size_t points, Census *census)
{
    Fault fault = open_decoder(decoder, kernels, field, points, sizeof(float), census);
    if (fault || decoder->form != STREAM)
        return fault;
    Decoder scout = *decoder;
    discard_integers(&scout, field->size);
    return scout.fault;
}
