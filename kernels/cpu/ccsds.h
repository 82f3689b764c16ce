/* Template 5.42: the adaptive entropy code of CCSDS 121.0-B, as libaec writes it. The same source serves every
 * instruction set.
 *
 * The samples come in blocks of 8 to 64, and the blocks in intervals. Each block opens with the number of its option:
 *
 *     0, then the bit 0   a run of blocks whose samples are all 0; its length is a unary code
 *     0, then the bit 1   the second extension: a unary code for each pair of samples
 *     k + 1               a unary code for the high bits of each sample, and then the k low bits of each
 *     all ones            the samples as they are
 *
 * A unary code for n is n zeros and a one. With preprocessing, the first sample of an interval is an X in full, which
 * follows the option's number. Every other sample then tells how its X differs from the X before.
 *
 * The including file defines `unpack`, and `add_gaps` and `undo_prediction` as ccsds_steps.h describes them.
 */

/* The bits of a field, from some place on. Bits past the end count as 0, and the caller checks for that afterwards. */
typedef struct {
    Bytes data;
    uint64_t bit;
} Reader;

static inline bool has_overrun(const Reader *reader) { return reader->bit > 8 * (uint64_t)reader->data.size; }

static inline uint32_t take_bits(Reader *reader, unsigned width)
{
    uint32_t bits = read_bits(reader->data, reader->bit, width);
    reader->bit += width;
    return bits;
}

static inline uint32_t take_unary(Reader *reader)
{
    uint32_t zeros = 0, word;
    for (; !(word = read_bits(reader->data, reader->bit, 32)) && !has_overrun(reader); reader->bit += 32)
        zeros += 32;
    unsigned last = word ? (unsigned)__builtin_clz(word) : 0;
    reader->bit += last + 1;
    return zeros + last;
}

enum { UNARY_OCTETS = 30 }; /* the most that `find_ones` looks at, so that a place fits 8 bits */

/* Writes where each one lies, in bits from the start of the octet at `at`, whose first `skipped` bits do not count.
 * It stops some way after the n-th, and returns whether it got that far. Writes up to n + 56 places.
 *
 * Each round takes as many octets as most blocks of 16 samples need, so that the loop's end is predicted. */
static inline bool find_ones(const uint8_t *at, unsigned skipped, size_t n, uint8_t *places)
{
    enum { ROUND = 6 };
    const uint64_t next_octet = 0x0808080808080808;
    uint64_t start = 0;
    size_t found = 0;
    unsigned mask = 0xff >> skipped;
    for (const uint8_t *end = at + UNARY_OCTETS; found < n && at < end; at += ROUND)
#pragma GCC unroll 6
        for (size_t i = 0; i < ROUND; i++, start += next_octet, mask = 0xff) {
            unsigned octet = at[i] & mask;
            uint64_t eight;
            memcpy(&eight, ones_of_octet[octet].places, sizeof eight);
            eight += start;
            memcpy(places + found, &eight, sizeof eight);
            found += ones_of_octet[octet].count;
        }
    return found >= n;
}

/* Writes up to n + 15 samples, unless `samples` is NULL. */
SPECIALISED void take_split(Reader *reader, unsigned k, size_t n, uint32_t *samples)
{
    const Coding low_bits = {k, 0, NO_MARKS};
    uint64_t first_octet = reader->bit / 8;
    uint8_t places[1 + 2 * LARGEST_CCSDS_BLOCK];
    if (first_octet + UNARY_OCTETS <= reader->data.size &&
        find_ones(reader->data.at + first_octet, reader->bit % 8, n, places + 1)) {
        places[0] = (uint8_t)(reader->bit % 8 - 1);
        reader->bit = 8 * first_octet + places[n] + 1;
        if (samples) {
            unpack(reader->data, reader->bit, low_bits, n, samples);
            add_gaps(places, n, k, samples);
        }
    } else {
        uint32_t high[LARGEST_CCSDS_BLOCK];
        for (size_t i = 0; i < n; i++)
            high[i] = take_unary(reader);
        for (size_t i = 0; samples && i < n; i++)
            samples[i] = high[i] << k | read_bits(reader->data, reader->bit + i * k, k);
    }
    reader->bit += n * k;
}

/* The code of the pair (a, b) is the (a + b)-th triangular number plus b. An X in full takes the first a's place. */
static bool take_pairs(Reader *reader, size_t size, uint32_t *samples)
{
    enum { LARGEST_CODE = 90 }; /* as in libaec */
    for (size_t i = 0; i < size; i += 2) {
        uint32_t second = take_unary(reader), sum = 0;
        if (second > LARGEST_CODE)
            return false;
        while (second > sum)
            second -= ++sum;
        samples[i] = sum - second;
        samples[i + 1] = second;
    }
    return true;
}

/* The number of blocks in a run of zeros, or 0 if they would pass the end of the interval. */
static uint32_t take_zero_run(Reader *reader, uint32_t block, uint32_t interval)
{
    enum { TO_SEGMENT_END = 4, SEGMENT = 64 };
    uint32_t code = take_unary(reader), left = interval - block;
    if (code == TO_SEGMENT_END)
        return (uint32_t)least(left, SEGMENT - block % SEGMENT);
    uint32_t blocks = code + (code < TO_SEGMENT_END);
    return blocks <= left ? blocks : 0;
}

static inline unsigned option_bits_of(const Field *field)
{
    if (field->bits > 8)
        return field->bits > 16 ? 5 : 4;
    return !(field->ccsds.flags & CCSDS_RESTRICTED) ? 3 : field->bits > 2 ? 2 : 1;
}

/* Writes one block of samples, and up to 15 more. If `has_x`, the first is the X in full. If the block is not
 * `wanted`, this only finds its end, and writes at most 64 samples that mean nothing. */
SPECIALISED bool take_block(const Field *field, unsigned option_bits, size_t size, bool has_x, bool wanted,
                            Reader *reader, Stream *stream, uint32_t *samples)
{
    if (stream->zero_blocks) {
        stream->zero_blocks--;
        memset(samples, 0, size * sizeof *samples);
        return true;
    }
    uint32_t option = take_bits(reader, option_bits);
    if (option == (1u << option_bits) - 1) {
        if (wanted)
            unpack(reader->data, reader->bit, (Coding){field->bits, 0, NO_MARKS}, size, samples);
        reader->bit += size * field->bits;
        return true;
    }
    bool is_sound = true, has_pairs = option == 0 && take_bits(reader, 1);
    uint32_t x = has_x ? take_bits(reader, field->bits) : 0;
    if (option) {
        take_split(reader, option - 1, size - has_x, wanted ? samples + has_x : NULL);
    } else if (has_pairs) {
        is_sound = take_pairs(reader, size, samples);
    } else {
        uint32_t blocks = take_zero_run(reader, stream->block % field->ccsds.interval, field->ccsds.interval);
        is_sound = blocks > 0;
        stream->zero_blocks = blocks - is_sound;
        memset(samples, 0, size * sizeof *samples);
    }
    if (has_x)
        samples[0] = x;
    return is_sound;
}

/* Some blocks of one interval. Those that are not `wanted` all go to the start of `samples`. */
SPECIALISED bool take_blocks(const Field *field, size_t size, bool starts_interval, bool wanted, Stream *stream,
                             size_t blocks, uint32_t *samples)
{
    const unsigned option_bits = option_bits_of(field);
    const bool has_x = starts_interval && field->ccsds.flags & CCSDS_PREPROCESSED;
    Reader reader = {field->data, stream->bit};
    if (starts_interval && field->ccsds.flags & CCSDS_PADDED)
        reader.bit = (reader.bit + 7) / 8 * 8;
    for (size_t i = 0; i < blocks; i++, stream->block++, samples += wanted * size)
        if (!take_block(field, option_bits, size, has_x && i == 0, wanted, &reader, stream, samples))
            return false;
    stream->bit = reader.bit;
    return !has_overrun(&reader);
}

/* Turns n samples of one interval into X. Signed X are predicted as the unsigned X with the highest bit flipped. */
static inline bool to_integers(const Field *field, bool starts_interval, Stream *stream, size_t n, uint32_t *y)
{
    const uint32_t flags = field->ccsds.flags, largest = UINT32_MAX >> (32 - field->bits);
    uint32_t seen = 0, sign = flags & CCSDS_SIGNED ? largest / 2 + 1 : 0;
    for (size_t i = 0; i < n; i++)
        seen |= y[i];
    if (seen > largest || !(flags & CCSDS_PREPROCESSED))
        return seen <= largest;
    if (starts_interval) {
        stream->x = y[0] ^ sign;
        y[0] = 0;
    }
    stream->x = undo_prediction(y, n, stream->x, largest);
    for (size_t i = 0; sign && i < n; i++)
        y[i] ^= sign;
    return true;
}

SPECIALISED bool decompress_as(const Field *field, size_t size, Stream *stream, size_t blocks, uint32_t *y)
{
    uint32_t unwanted[LARGEST_CCSDS_BLOCK];
    for (size_t some; blocks; blocks -= some) {
        size_t within = stream->block % field->ccsds.interval;
        some = least(blocks, field->ccsds.interval - within);
        if (!y) {
            if (!take_blocks(field, size, within == 0, false, stream, some, unwanted))
                return false;
            continue;
        }
        if (!take_blocks(field, size, within == 0, true, stream, some, y) ||
            !to_integers(field, within == 0, stream, some * size, y))
            return false;
        y += some * size;
    }
    return true;
}

static bool decompress(const Field *field, Stream *stream, size_t blocks, uint32_t *y)
{
    enum { USUAL_SIZE = 32 };
    size_t size = field->ccsds.block_size;
    return size == USUAL_SIZE ? decompress_as(field, USUAL_SIZE, stream, blocks, y)
                              : decompress_as(field, size, stream, blocks, y);
}
