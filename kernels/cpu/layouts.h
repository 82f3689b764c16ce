/* Where eight codes lie in sixteen bytes, for the instruction sets that can shuffle bytes. */

enum {
    ONE_LOAD = 15,             /* 8 codes this wide lie within 16 bytes, wherever they start in the first */
    TWO_LOADS = 25,            /* a code this wide lies within 4 bytes */
    REACH = 3 * ONE_LOAD + 16, /* bytes that are loaded for 32 codes */
};

/* Eight codes take `width` whole bytes, so one layout serves a whole group: for each lane, the four
 * bytes that hold its code, and how far to shift them down. */
typedef struct {
    ALIGNED uint8_t bytes[8][4];
    uint32_t shifts[8];
} Layout;

static Layout layouts[8][TWO_LOADS + 1]; /* by the bit at which the first code starts, then by width */
static uint32_t code_masks[TWO_LOADS + 1];

static void build_layouts(void)
{
    for (unsigned width = 0; width <= TWO_LOADS; width++) {
        code_masks[width] = (1u << width) - 1;
        for (unsigned phase = 0; phase < 8; phase++)
            for (unsigned lane = 0; lane < 8; lane++) {
                unsigned bit = phase + lane * width;
                if (width > ONE_LOAD && lane >= 4)
                    bit -= (phase + 4 * width) / 8 * 8;
                for (unsigned byte = 0; byte < 4; byte++)
                    layouts[phase][width].bytes[lane][byte] = (bit / 8 + 3 - byte) % 16;
                layouts[phase][width].shifts[lane] = 32 - bit % 8 - width;
            }
    }
}
