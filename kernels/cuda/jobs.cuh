// A table of jobs, with which one launch decodes from many batches of fields that lie anywhere on the device.
//
// A job is one crop of one batch: for a loader, of one step of a sample. `write_parts` or `write_kept_strips` decodes
// its fields into rows, and `write_channels` makes its channels of those. All jobs of a training batch, and all that
// they refer to on the host, arrive as one table.
//
// Each job has 2^shift blocks along x, and those that it does not need leave at once. blockIdx.y is its field or
// its channel.

// The device addresses of a batch of fields and its tables. Written by resident.py.
struct Resident {
  u64 fields, status, routes, data, bitmaps;
  u64 places, runs, origins;                                          // the waypoints
  u64 checkpoints, groups, bookmarks, strip_runs, lines, first_lines;  // the fast path's, if it has them
  u64 channels;                                                       // 0 if channel n is just row n
  u32 points, field_count, channel_count, spare;
};

// Written by jobs.py. A place in the table counts its bytes, and is 0 for what the job does not have.
struct Job {
  Resident resident;
  u64 first_row;             // where its rows begin among the launch's, in values
  u64 out;                   // the address of its first channel
  u32 stretches;             // a place in the table
  u32 stretch_count;
  u32 order;                 // a place: the column of each wanted point, if not its own number
  u32 row_length, size;      // the points that are decoded, and those that are wanted
  u32 goes_fast;             // whether it takes whole fields, and has the fast path's tables
  u32 finishings;            // a place: a Finishing for each channel, if they are normalised or rounded
  u32 first_point;           // is added to each stretch, so that all crops of one size share theirs
};
static_assert(sizeof(Job) == 184, "jobs.py writes 184 bytes a job");

// Any thread. A device address, as a pointer that is derived from one of the kernel's arguments. The compiler then
// knows that it is to global memory, and which stores cannot change what it points to. `__cvta_global_to_generic` is
// meant for the first, but NVRTC 12.9 never finished compiling these kernels with it.
template <typename T, typename Argument>
DEVICE T* at_address(Argument* argument, u64 address) {
#ifdef __CUDA_ARCH__
  u64 own_address;
  asm("mov.u64 %0, %1;" : "=l"(own_address) : "l"(argument));  // which keeps the two from cancelling
  return (T*)((u8*)argument + i64(address - own_address));
#else
  (void)argument;
  return reinterpret_cast<T*>(address);
#endif
}

// Any thread. The job of its block, among those that begin at a place in the table.
DEVICE const Job& job_of_block(const u8* table, u32 jobs, u32 shift) {
  return reinterpret_cast<const Job*>(table + jobs)[blockIdx.x >> shift];
}

// Any thread. The number of its block within the job.
DEVICE u32 block_in_job(u32 shift) { return blockIdx.x & ((1u << shift) - 1); }
