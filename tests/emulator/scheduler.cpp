// Runs a kernel on the CPU with a fiber for each thread.
//
// Blocks run one after another, in random order. Between two barriers each warp runs on its own, in
// random order too, and between two shuffles so does each lane. Nothing runs in step that CUDA does not
// promise to, so a kernel that relies on luck goes wrong here.

#include <algorithm>
#include <cstdarg>
#include <cstdio>
#include <numeric>
#include <random>
#include <vector>

#include "runtime.h"

#ifndef __x86_64__
#include <ucontext.h>
#endif

emulator::Index threadIdx, blockIdx, gridDim;

namespace emulator {

uint32_t now = 1, phase_began, block_began, launch_began;
Launch* launch;

namespace {

constexpr unsigned LANES = 32, MAX_THREADS = 1024;
constexpr size_t STACK_BYTES = 32 * 1024 + 320;  // not a power of two, or all would share a few cache sets

#ifdef __x86_64__
// swapcontext makes a system call each time, which would be most of the running time.
using Context = void*;
extern "C" void switch_context(Context* from, Context* to);
asm(R"(
  .pushsection .text
  switch_context:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov (%rsi), %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
  .popsection
)");

void prepare(Context* context, char* stack, void (*entry)()) {
  void** top = reinterpret_cast<void**>(stack + STACK_BYTES);
  top[-2] = reinterpret_cast<void*>(entry);
  *context = top - 8;  // six registers lie below the return address
}
#else
using Context = ucontext_t;
void switch_context(Context* from, Context* to) { swapcontext(from, to); }

void prepare(Context* context, char* stack, void (*entry)()) {
  getcontext(context);
  context->uc_stack = {stack, 0, STACK_BYTES};
  makecontext(context, entry, 0);
}
#endif

enum class Wait { SHUFFLE, BALLOT, WARP_BARRIER, BARRIER, EXIT };

struct Fiber {
  Context context;
  Fiber* next;  // to run when this one waits; null hands back to the scheduler
  Wait wait;
  Site site;
  uint64_t offered, received;
  unsigned source;  // the lane that it receives from
};

alignas(64) char stacks[MAX_THREADS][STACK_BYTES];
Fiber fibers[MAX_THREADS];
Context scheduler;
std::minstd_rand generator;
char failure[400];

void wait_at(Wait wait, Site site) {
  Fiber& self = fibers[threadIdx.x];
  self.wait = wait;
  self.site = site;
  if (self.next) threadIdx.x = self.next - fibers;
  switch_context(&self.context, self.next ? &self.next->context : &scheduler);
}

void run_thread() {
  uint64_t arguments[std::size(Launch{}.arguments)];  // on the stack, where the sanitizer lets a thread read
  memcpy(arguments, launch->arguments, sizeof arguments);
  launch->kernel->call(arguments);
  wait_at(Wait::EXIT, {"the end of the kernel", 0});
}

bool wait_together(const Fiber& one, const Fiber& other) {
  if (one.wait == other.wait && one.site.line == other.site.line) return true;
  snprintf(failure, sizeof failure, "%s: threads diverge; one waits at %s:%d, another at %s:%d",
           launch->kernel->name, one.site.file, one.site.line, other.site.file, other.site.line);
  return false;
}

// Runs a warp to the next barrier of its block, or to its end.
bool run_warp(Fiber* lanes) {
  for (;;) {
    // Any odd step visits all 32 lanes.
    const unsigned bits = generator() >> 8, first = bits % LANES, step = bits / LANES % LANES | 1;
    for (unsigned turn = 0, lane = first; turn < LANES; ++turn, lane = (lane + step) % LANES) {
      lanes[lane].next = turn == LANES - 1 ? nullptr : &lanes[(lane + step) % LANES];
    }
    threadIdx.x = &lanes[first] - fibers;
    switch_context(&scheduler, &lanes[first].context);
    if (*failure) return false;
    const Wait wait = lanes[0].wait;
    unsigned votes = 0;
    for (unsigned lane = 0; lane < LANES; ++lane) {
      if (!wait_together(lanes[lane], lanes[0])) return false;
      votes |= (lanes[lane].offered & 1) << lane;
    }
    if (wait == Wait::BARRIER || wait == Wait::EXIT) return true;
    if (wait == Wait::WARP_BARRIER) ++now;  // a shuffle or a ballot orders no access to memory
    for (unsigned lane = 0; lane < LANES; ++lane) {
      lanes[lane].received = wait == Wait::BALLOT ? votes : lanes[lanes[lane].source].offered;
    }
  }
}

bool is_skipped(Site site) {
  return site.line == launch->skipped_line && strcmp(site.file, launch->skipped_file) == 0;
}

uint64_t exchange(Wait wait, unsigned mask, uint64_t value, unsigned source, Site site) {
  if (mask != 0xffffffff) fail("only shuffles and ballots of a whole warp are emulated");
  Fiber& self = fibers[threadIdx.x];
  self.offered = value;
  self.source = source % LANES;
  wait_at(wait, site);
  return self.received;
}

std::vector<uint64_t> shuffled(uint64_t count) {
  std::vector<uint64_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), generator);
  return order;
}

bool run_block() {
  block_began = ++now;
  memset(__start_shared_memory, 0x80 | generator(), __stop_shared_memory - __start_shared_memory);
  for (unsigned thread = 0; thread < launch->threads; ++thread) {
    prepare(&fibers[thread].context, stacks[thread], run_thread);
  }
  do {
    phase_began = now;
    for (const uint64_t warp : shuffled(launch->threads / LANES)) {
      if (!run_warp(&fibers[warp * LANES])) return false;
    }
    for (unsigned thread = 0; thread < launch->threads; thread += LANES) {
      if (!wait_together(fibers[thread], fibers[0])) return false;
    }
    ++now;
  } while (fibers[0].wait == Wait::BARRIER);
  return true;
}

}  // namespace

void fail(const char* format, ...) {
  const int length = snprintf(failure, sizeof failure, "%s, block (%u, %u), thread %u: ",
                              launch->kernel->name, blockIdx.x, blockIdx.y, threadIdx.x);
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(failure + length, sizeof failure - length, format, arguments);
  va_end(arguments);
  switch_context(&fibers[threadIdx.x].context, &scheduler);
  __builtin_unreachable();
}

void barrier(Site site) {
  if (!is_skipped(site)) wait_at(Wait::BARRIER, site);
}

void warp_barrier(Site site) {
  if (!is_skipped(site)) wait_at(Wait::WARP_BARRIER, site);
}

uint64_t shuffle(unsigned mask, uint64_t value, unsigned lane, Site site) {
  return exchange(Wait::SHUFFLE, mask, value, lane, site);
}

uint64_t shuffle_up(unsigned mask, uint64_t value, unsigned distance, Site site) {
  const unsigned lane = threadIdx.x % LANES;
  return shuffle(mask, value, lane >= distance ? lane - distance : lane, site);
}

unsigned ballot(unsigned mask, bool vote, Site site) { return exchange(Wait::BALLOT, mask, vote, 0, site); }

void atomic_min(unsigned* address, unsigned value) {
  check_atomic(address);
  *address = std::min(*address, value);
}

void atomic_max(unsigned* address, unsigned value) {
  check_atomic(address);
  *address = std::max(*address, value);
}

// Returns what went wrong, or null. Only one launch may run at a time.
extern "C" __attribute__((visibility("default"))) const char* run_launch(Launch* given) {
  launch = given;
  launch_began = ++now;
  *failure = 0;
  generator.seed(launch->seed);
  gridDim = {launch->grid_x, launch->grid_y, 1};
  for (const uint64_t block : shuffled(uint64_t(gridDim.x) * gridDim.y)) {
    blockIdx = {unsigned(block % gridDim.x), unsigned(block / gridDim.x), 0};
    if (!run_block()) return failure;
  }
  return nullptr;
}

}  // namespace emulator
