// From rows of float32 to the Blosc frames that a Zarr store holds: byte shuffle, then LZ4.
//
// A frame has the values of one chunk over one tile of the grid, cut into blocks of BLOCK_VALUES. It is
// written in version 2 of Blosc's format, with every number in little-endian order:
//
//     header   16 bytes: versions, flags and the size of a value; then bytes in all, a block, and the frame
//     starts   4 bytes for each block: where it begins in the frame
//     blocks   each has its size in 4 bytes and its LZ4 data, or its shuffled bytes if those are no longer
//
// The frames of a launch all have the same number of values, and their blocks are numbered through.
// They end up one behind the other, so that one copy downloads them all and nothing else.

constexpr u32 BLOCK_VALUES = 8192;
constexpr u32 VALUE_BYTES = 4;
constexpr u32 BLOCK_SLACK = 160;  // by which LZ4 may enlarge a block
constexpr u32 ENCODERS_A_BLOCK = 4;
constexpr u32 NO_ROW = 0xffffffffu;
static_assert(BLOCK_SLACK >= BLOCK_VALUES * VALUE_BYTES / 255 + 16, "");

constexpr u32 HEADER_BYTES = 16;
constexpr u32 FRAME_VERSION = 2, LZ4_VERSION = 1;
constexpr u32 IS_SHUFFLED = 0x01, IS_NOT_SPLIT = 0x10, IS_LZ4 = 0x20;

struct BloscBlock {
  u32 frame, number;  // the number counts within the frame
  u32 bytes;
  u64 shuffled_at, encoded_at;
};

// Any thread.
DEVICE BloscBlock blosc_block(u32 index, u32 frame_values) {
  const u32 blocks = ceil_div(frame_values, BLOCK_VALUES);
  const u32 frame = index / blocks;
  const u32 number = index % blocks;
  const u32 values = min(frame_values - number * BLOCK_VALUES, BLOCK_VALUES);
  const u64 shuffled_at = (u64(frame) * frame_values + number * BLOCK_VALUES) * VALUE_BYTES;
  return {frame, number, values * VALUE_BYTES, shuffled_at, shuffled_at + u64(index) * BLOCK_SLACK};
}

// A block of threads for each Blosc block. It gets the first bytes of all its values, then the second
// bytes, and so on. `rows` names the row of `values` for each of the `slots` of each chunk. A slot with
// NO_ROW, and the part of a tile that lies beyond the grid, are NaN.
KERNEL shuffle_blocks(const u32* __restrict__ values, const u32* __restrict__ rows, u32 slots, u32 height,
                      u32 width, u32 tile_height, u32 tile_width, u8* __restrict__ shuffled) {
  const u32 tile_points = tile_height * tile_width;
  const BloscBlock block = blosc_block(blockIdx.x, slots * tile_points);
  const u32 tiles_across = ceil_div(width, tile_width);
  const u32 tiles = ceil_div(height, tile_height) * tiles_across;
  const u32 top = block.frame % tiles / tiles_across * tile_height;
  const u32 left = block.frame % tiles % tiles_across * tile_width;
  rows += block.frame / tiles * slots;
  shuffled += block.shuffled_at;

  const u32 count = block.bytes / VALUE_BYTES;
  for (u32 i = threadIdx.x; i < count; i += THREADS) {
    const u32 place = block.number * BLOCK_VALUES + i;
    const u32 row = rows[place / tile_points];
    const u32 y = top + place % tile_points / tile_width;
    const u32 x = left + place % tile_points % tile_width;
    const bool has_value = row != NO_ROW && y < height && x < width;
    const u32 value = has_value ? values[(u64(row) * height + y) * width + x] : NAN_32;
#pragma unroll
    for (u32 byte = 0; byte < VALUE_BYTES; ++byte) shuffled[byte * count + i] = u8(value >> 8 * byte);
  }
}

// A warp for each Blosc block, and ENCODERS_A_BLOCK warps a block. Writes the size that each will have.
KERNEL_OF_4_WARPS encode_blocks(const u8* __restrict__ shuffled, u32 frame_values, u32 blocks,
                                u8* __restrict__ encoded, u32* __restrict__ sizes) {
  __shared__ History histories[ENCODERS_A_BLOCK];
  const u32 index = blockIdx.x * ENCODERS_A_BLOCK + warp();
  if (index >= blocks) return;
  const BloscBlock block = blosc_block(index, frame_values);
  const u8* bytes = shuffled + block.shuffled_at;
  const u32 size = encode_lz4(bytes, block.bytes, histories[warp()], encoded + block.encoded_at);
  if (lane() == 0) sizes[index] = min(size, block.bytes);
}

// One block of threads. Turns the sizes into the sums before each Blosc block, and adds that of all.
KERNEL scan_blocks(u32 blocks, u32* sizes) {
  __shared__ u32 totals[WARPS];
  const u32 total = scan_in_place(sizes, blocks, totals);
  if (threadIdx.x == 0) sizes[blocks] = total;
}

// A warp for each Blosc block. frames.py works out where a frame lies in the same way.
KERNEL write_frames(const u8* __restrict__ shuffled, const u8* __restrict__ encoded,
                    const u32* __restrict__ sums, u32 frame_values, u32 blocks, u8* __restrict__ frames) {
  const u32 index = blockIdx.x * WARPS + warp();
  if (index >= blocks) return;
  const BloscBlock block = blosc_block(index, frame_values);
  const u32 frame_blocks = ceil_div(frame_values, BLOCK_VALUES);
  const u32 overhead = HEADER_BYTES + 8 * frame_blocks;
  sums += index - block.number;
  u8* frame = frames + sums[0] + block.frame * overhead;

  if (block.number == 0) {
    const u32 flags = IS_SHUFFLED | IS_NOT_SPLIT | IS_LZ4;
    Output header = {frame, 0};
    write_number(header, FRAME_VERSION | LZ4_VERSION << 8 | flags << 16 | VALUE_BYTES << 24, 4);
    write_number(header, frame_values * VALUE_BYTES, 4);
    write_number(header, block.bytes, 4);
    write_number(header, overhead + sums[frame_blocks] - sums[0], 4);
  }

  const u32 start = HEADER_BYTES + 4 * frame_blocks + 4 * block.number + sums[block.number] - sums[0];
  Output starts = {frame, HEADER_BYTES + 4 * block.number};
  write_number(starts, start, 4);

  const u32 size = sums[block.number + 1] - sums[block.number];
  Output body = {frame, start};
  write_number(body, size, 4);
  const u8* content = size == block.bytes ? shuffled + block.shuffled_at : encoded + block.encoded_at;
  copy_bytes(content, size, frame + body.size);
}
