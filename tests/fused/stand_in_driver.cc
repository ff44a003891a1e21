// A stand-in for the CUDA driver. It checks each call, and runs gpu.cu, unchanged, with a thread for each of
// a warp's lanes. As on a card, only __syncwarp orders memory, so ThreadSanitizer reports a missing barrier.
#include <linux/futex.h>
#include <sanitizer/asan_interface.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <thread>
#include <vector>

namespace {

constexpr int kThreads = 32;
thread_local struct {
  int x;
} threadIdx, blockIdx, gridDim;

// The threads sleep by a system call, which the sanitizer takes for no ordering. Spinning would crawl on a
// busy machine.
struct Meeting {
  std::atomic<int> arrivals{0};
  std::atomic<int> rounds{0};

  void wait(int round, std::memory_order order) {
    if (arrivals.fetch_add(1, order) + 1 == kThreads * round) {
      rounds.store(round, order);
      syscall(SYS_futex, &rounds, FUTEX_WAKE_PRIVATE, kThreads, nullptr, nullptr, 0);
    }
    while (rounds.load(order) < round)
      syscall(SYS_futex, &rounds, FUTEX_WAIT_PRIVATE, round - 1, nullptr, nullptr, 0);
  }

  void restart() { arrivals = rounds = 0; }
} barrier, shuffle;

thread_local int barriers_passed;
thread_local int shuffles_made;
std::atomic<double> shuffled[2][kThreads];
const bool has_barriers = !std::getenv("WITHOUT_BARRIERS");

void __syncwarp() {
  barrier.wait(++barriers_passed, has_barriers ? std::memory_order_seq_cst : std::memory_order_relaxed);
}

template <class Number>
Number __shfl_xor_sync(unsigned, Number value, int bits) {
  auto& row = shuffled[++shuffles_made % 2];
  row[threadIdx.x].store(value, std::memory_order_relaxed);
  std::atomic_thread_fence(std::memory_order_seq_cst);  // which the sanitizer ignores
  shuffle.wait(shuffles_made, std::memory_order_relaxed);
  std::atomic_thread_fence(std::memory_order_seq_cst);
  return Number(row[threadIdx.x ^ bits].load(std::memory_order_relaxed));
}

}  // namespace

#define __global__
#define __shared__
#define __launch_bounds__(...)
#define EXTRAS true
#define SEARCH
#define PULL_BACK
#define TARGET warp
#include "gpu.cu"

namespace stackjax::warp {
alignas(64) double shared_memory[48 * 1024 / sizeof(double)];
}

namespace {

using namespace stackjax;
using Kernel = void (*)(void** arguments);

constexpr int kInvalidValue = 1;
constexpr int kNoBinaryForGpu = 209;
int the_context;
int the_module;
int pushed_contexts = 0;

template <class Call, void (*kKernel)(Call, Workspace)>
void unpack(void** arguments) {
  kKernel(*static_cast<Call*>(arguments[0]), *static_cast<Workspace*>(arguments[1]));
}

void unpack_for_networks(void** arguments) {
  warp::lay_out_networks(*static_cast<Games<REAL>*>(arguments[0]), *static_cast<Sizes*>(arguments[1]),
                         *static_cast<Workspace*>(arguments[2]));
}

}  // namespace

extern "C" {

int cuGetErrorName(int code, const char** name) {
  *name = code == kNoBinaryForGpu ? "CUDA_ERROR_NO_BINARY_FOR_GPU" : "CUDA_ERROR_INVALID_VALUE";
  return 0;
}

int cuStreamGetCtx(void* stream, void** context) {
  *context = &the_context;
  return stream ? 0 : kInvalidValue;
}

int cuCtxPushCurrent_v2(void* context) {
  return context == &the_context && ++pushed_contexts ? 0 : kInvalidValue;
}

int cuCtxPopCurrent_v2(void** context) {
  *context = &the_context;
  return pushed_contexts-- > 0 ? 0 : kInvalidValue;
}

int cuModuleLoadData(void** module, const void* image) {
  if (std::getenv("WRONG_CARD")) return kNoBinaryForGpu;
  *module = &the_module;
  return pushed_contexts == 1 && std::strcmp(static_cast<const char*>(image), "an image") == 0
             ? 0
             : kInvalidValue;
}

int cuModuleGetFunction(Kernel* function, void* module, const char* name) {
  *function = nullptr;
  if (std::strcmp(name, "lay_out_networks") == 0) *function = unpack_for_networks;
  if (std::strcmp(name, "search") == 0) *function = unpack<SearchCall<REAL>, warp::search>;
  if (std::strcmp(name, "pull_back") == 0) *function = unpack<PullBackCall<REAL>, warp::pull_back>;
  return module == &the_module && *function ? 0 : kInvalidValue;
}

int cuLaunchKernel(Kernel function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                   unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream, void** arguments,
                   void** extra) {
  const bool is_one_warp = block_x == kThreads && block_y * block_z * grid_y * grid_z == 1;
  const bool fits = grid_x > 0 && shared_bytes <= sizeof warp::shared_memory;
  if (!is_one_warp || !fits || !stream || extra || pushed_contexts != 1) return kInvalidValue;
  char* const shared = reinterpret_cast<char*>(warp::shared_memory);
  for (unsigned block = 0; block < grid_x; ++block) {
    ASAN_UNPOISON_MEMORY_REGION(shared, sizeof warp::shared_memory);
    std::memset(shared, 0xff, sizeof warp::shared_memory);  // NaN, for whatever is read before it is written
    ASAN_POISON_MEMORY_REGION(shared + shared_bytes, sizeof warp::shared_memory - shared_bytes);
    barrier.restart();
    shuffle.restart();
    std::vector<std::thread> threads;
    for (int lane = 0; lane < kThreads; ++lane) {
      threads.emplace_back([=] {
        threadIdx.x = lane;
        blockIdx.x = block;
        gridDim.x = grid_x;
        function(arguments);
      });
    }
    for (std::thread& thread : threads) thread.join();
  }
  return 0;
}
}
