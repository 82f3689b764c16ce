/* Two steps of ccsds.h, a sample at a time, and its table. An instruction set may have quicker forms of the steps. */

/* For each octet: where its ones lie, counting from its highest bit. */
static struct {
    uint8_t places[8];
    uint64_t count;
} ones_of_octet[256];

static void build_ones_of_octet(void)
{
    for (unsigned octet = 0; octet < 256; octet++)
        for (uint8_t place = 0; place < 8; place++)
            if (octet >> (7 - place) & 1)
                ones_of_octet[octet].places[ones_of_octet[octet].count++] = place;
}

/* Puts the number of zeros between neighbouring places above the k low bits of each sample. Reads n + 1 places. */
static inline void add_gaps_singly(const uint8_t *places, size_t n, unsigned k, uint32_t *samples)
{
    for (size_t i = 0; i < n; i++)
        samples[i] |= (uint32_t)(uint8_t)(places[i + 1] - places[i] - 1) << k;
}

/* Turns n samples into X, given the X before them, and returns the last. n is a multiple of 8.
 *
 * The samples 0, 1, 2, 3, 4 stand for the differences 0, -1, 1, -2, 2, and so on while X has room on both sides.
 * A greater sample is X itself, counted from the end of the range that the X before is nearer to. */
static inline uint32_t undo_prediction_singly(uint32_t *y, size_t n, uint32_t x, uint32_t largest)
{
    for (size_t i = 0; i < n; i++) {
        uint32_t half = y[i] >> 1, is_odd = y[i] & 1, nearer_end = x > largest / 2 ? largest : 0;
        y[i] = x = half + is_odd <= (x ^ nearer_end) ? x + (half ^ -is_odd) : y[i] ^ nearer_end;
    }
    return x;
}
