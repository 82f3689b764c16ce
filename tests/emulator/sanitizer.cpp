// Checks every load and store of a kernel, much as compute-sanitizer does on a device.
//
// With -fsanitize=thread,undefined, g++ calls a hook before each access to memory and at each undefined
// operation. These hooks take the place of its own libraries, which know nothing of barriers and cannot
// be loaded into a running Python. A launch fails if a thread
//
//   - touches global memory outside the arrays that were passed to the kernel,
//   - reads global or shared memory that nothing has written,
//   - touches a byte that another thread writes, with no barrier between or in another block, or
//   - does something undefined: a misaligned access, a shift too far, an index past an array's end.

#include <map>
#include <set>
#include <tuple>
#include <vector>

#include "runtime.h"

// The bounds of this library, which holds the fibers' stacks and the built-in variables.
__attribute__((visibility("hidden"))) extern char __ehdr_start[], _end[];

namespace emulator {
namespace {

constexpr unsigned WORD = 4, SECTOR = 32, LANES = 32;
constexpr uint16_t ALL_BYTES = 0xf;

// In place of a thread. The first two are added to a thread of the warp.
constexpr uint16_t SEVERAL_LANES = 0x1000, ATOMIC = 0x2000, SEVERAL_WARPS = 0xffff, OTHER_BLOCKS = 0xfffe;

std::vector<Shadow> shared_shadow((__stop_shared_memory - __start_shared_memory) / WORD);

bool is_of_own_warp(uint16_t who) { return who % SEVERAL_LANES / LANES == threadIdx.x / LANES; }

bool is_of_other_blocks(uint32_t time, uint16_t who, bool global) {
  return global && time >= launch_began && (time < block_began || who == OTHER_BLOCKS);
}

// Whether nothing orders an earlier access before what this thread does now. Within a phase a warp runs
// without a break, so time has moved on for it only if it has met a barrier of its own.
bool races(uint32_t time, uint16_t who, bool global) {
  if (is_of_other_blocks(time, who, global)) return true;
  if (time < phase_began) return false;
  return !is_of_own_warp(who) || (time == now && who != threadIdx.x);
}

// Who has touched a word once this thread has, in so far as later accesses can race with them.
uint16_t joined(uint32_t time, uint16_t who, bool global) {
  if (is_of_other_blocks(time, who, global)) return OTHER_BLOCKS;
  if (!races(time, who, global)) return threadIdx.x;
  return is_of_own_warp(who) ? SEVERAL_LANES + threadIdx.x : SEVERAL_WARPS;
}

// `bytes` has a bit for each that is touched. Threads may write different bytes of one word.
void check_word(Shadow& word, uint16_t bytes, bool write, bool global) {
  const char* space = global ? "global" : "shared";
  if (!global && word.written < block_began) word.valid = 0;
  const uint16_t fresh = word.written >= (global ? launch_began : block_began) ? word.fresh : 0;
  if ((fresh & bytes) && races(word.written, word.writer, global)) fail("race in %s memory with a write", space);
  if (write) {
    if (races(word.read, word.reader, global)) fail("race in %s memory with a read", space);
    word.writer = fresh & ~bytes ? joined(word.written, word.writer, global) : threadIdx.x;
    word.written = now;
    word.valid |= bytes;
    word.fresh = fresh | bytes;
    return;
  }
  if (bytes & ~word.valid) fail("read of unwritten %s memory", space);
  word.reader = joined(word.read, word.reader, global);
  word.read = now;
}

Shadow* shared_shadow_of(const void* place) {
  const char* address = static_cast<const char*>(place);
  if (address < __start_shared_memory || address >= __stop_shared_memory) return nullptr;
  return &shared_shadow[(address - __start_shared_memory) / WORD];
}

// Allocations are whole sectors, so the sector's other words have shadows too.
void count_traffic(const char* address, const Shadow* word, bool write) {
  if ((write ? word->written : word->read) >= block_began) return;
  const Shadow* sector = word - reinterpret_cast<uintptr_t>(address) % SECTOR / WORD;
  uint32_t latest = 0;
  for (unsigned i = 0; i < SECTOR / WORD; ++i) {
    latest = std::max(latest, write ? sector[i].written : sector[i].read);
  }
  if (latest < block_began) launch->traffic.per_block += SECTOR;
  if (latest < launch_began) launch->traffic.per_launch += SECTOR;
}

// A request is taken to be the n-th time that the lanes of a warp reach one instruction.
void trace_request(const char* address, const void* instruction) {
  static std::map<std::pair<const void*, unsigned>, unsigned> visits;
  static std::map<std::tuple<const void*, unsigned, unsigned>, std::set<uintptr_t>> requests;
  static uint32_t traced_block;
  if (std::exchange(traced_block, block_began) != block_began) visits.clear(), requests.clear();
  auto& sectors = requests[{instruction, threadIdx.x / 32, visits[{instruction, threadIdx.x}]++}];
  sectors.insert(reinterpret_cast<uintptr_t>(address) / SECTOR);
  launch->widest_request = std::max<uint64_t>(launch->widest_request, sectors.size());
}

Shadow* global_shadow(const char* address, size_t size) {
  for (const Region* region = launch->regions; region < launch->regions + launch->region_count; ++region) {
    if (address >= region->begin && address + size <= region->begin + region->size) {
      return region->shadow + (address - region->begin) / WORD;
    }
  }
  fail("access of %zu bytes outside the kernel's arrays", size);
}

void check(const void* place, size_t size, bool write, const void* instruction) {
  const char* address = static_cast<const char*>(place);
  const uint16_t bytes = size < WORD ? ((1 << size) - 1) << reinterpret_cast<uintptr_t>(address) % WORD : ALL_BYTES;
  const size_t count = size < WORD ? 1 : size / WORD;
  if (Shadow* words = shared_shadow_of(address)) {
    for (size_t i = 0; i < count; ++i) check_word(words[i], bytes, write, false);
    return;
  }
  const bool own = address >= __ehdr_start && address < _end;
  if (own) return;
  Shadow* words = global_shadow(address, size);
  if (launch->trace_requests) trace_request(address, instruction);
  for (size_t i = 0; i < count; ++i) {
    count_traffic(address + i * WORD, &words[i], write);
    check_word(words[i], bytes, write, true);
  }
}

}  // namespace

// In shared memory an atomic counts as a write, with which other atomics do not race.
void check_atomic(const void* address) {
  if (!launch->regions[0].shadow) return;  // the kernel's other accesses are not checked
  Shadow* word = shared_shadow_of(address);
  if (!word) {
    if (global_shadow(static_cast<const char*>(address), WORD)->valid != ALL_BYTES) {
      fail("atomic on unwritten global memory");
    }
    return;
  }
  if (word->written < block_began) fail("atomic on unwritten shared memory");
  if (word->writer / SEVERAL_LANES == ATOMIC / SEVERAL_LANES) word->writer = threadIdx.x;
  check_word(*word, ALL_BYTES, true, false);
  word->writer = ATOMIC + threadIdx.x;
}

}  // namespace emulator

#define CHECK(size, write) emulator::check(address, size, write, __builtin_return_address(0))
#define ACCESS_HOOKS(size)                                      \
  void __tsan_read##size(void* address) { CHECK(size, false); } \
  void __tsan_write##size(void* address) { CHECK(size, true); }

// The first argument of each of these begins with the file and the line.
#define UNDEFINED_HOOK(name)                                                 \
  void __ubsan_handle_##name(const emulator::Site* site) {                   \
    emulator::fail("undefined: " #name " at %s:%d", site->file, site->line); \
  }

extern "C" {
void __tsan_init() {}
ACCESS_HOOKS(1)
ACCESS_HOOKS(2)
ACCESS_HOOKS(4)
ACCESS_HOOKS(8)
ACCESS_HOOKS(16)
void __tsan_read_range(void* address, long size) { CHECK(size, false); }
void __tsan_write_range(void* address, long size) { CHECK(size, true); }

UNDEFINED_HOOK(add_overflow)
UNDEFINED_HOOK(sub_overflow)
UNDEFINED_HOOK(mul_overflow)
UNDEFINED_HOOK(negate_overflow)
UNDEFINED_HOOK(divrem_overflow)
UNDEFINED_HOOK(float_cast_overflow)
UNDEFINED_HOOK(load_invalid_value)
UNDEFINED_HOOK(out_of_bounds)
UNDEFINED_HOOK(pointer_overflow)
UNDEFINED_HOOK(shift_out_of_bounds)
UNDEFINED_HOOK(type_mismatch_v1)
}
