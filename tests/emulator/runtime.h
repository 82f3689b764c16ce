// What the scheduler and the sanitizer share, and what Python passes in. Mirrored in library.py.

#pragma once

#include "cuda.h"

namespace emulator {

// Who last wrote and read one 4-byte word. Times are values of `now`; a word never written has 0.
struct Shadow {
  uint32_t written, read;
  uint16_t writer, reader;
  uint16_t valid, fresh;  // a bit for each byte that was ever written, and that was in the launch of `written`
};

// The memory that one pointer argument may reach.
struct Region {
  char* begin;
  uint64_t size;
  Shadow* shadow;
};

// Bytes of global memory, in whole 32-byte sectors, each counted once for a launch or once for a block.
struct Traffic {
  uint64_t per_launch, per_block;
};

struct Launch {
  const Kernel* kernel;
  const Region* regions;
  uint32_t region_count, grid_x, grid_y, threads;
  uint64_t seed;
  const char* skipped_file;  // with skipped_line, a barrier to leave out
  int64_t skipped_line;
  Traffic traffic;
  uint64_t trace_requests, widest_request;  // the most sectors that one load or store of a warp touches
  uint64_t arguments[16];
};

// Time moves on at every barrier, of a warp or a block, and between blocks. The host writes at time 1.
// A phase is the time between two barriers of a block.
extern uint32_t now, phase_began, block_began, launch_began;
extern Launch* launch;

// Ends the launch. Python raises the message.
[[noreturn]] void fail(const char* format, ...) __attribute__((format(printf, 1, 2)));
void check_atomic(const void* address);

}  // namespace emulator

__attribute__((visibility("hidden"))) extern char __start_shared_memory[], __stop_shared_memory[];
