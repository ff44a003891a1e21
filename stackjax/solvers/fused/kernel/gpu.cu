// The kernel on a GPU: a warp takes a game, and its threads share out the followers.
// NVRTC compiles this with the macros REAL, LEADERS and EXTRAS, and with SEARCH or PULL_BACK defined.
#include "gpu_products.h"
#include "pull_back.h"
#include "step_loop.h"

namespace stackjax::TARGET {

struct Warp {
  using Real = REAL;
  using F = Real;
  using Mask = bool;
  using Product = ProductOverThreads<Warp, 0>;
  using HotProduct = ProductOverThreads<Warp, 3>;  // which holds the paper's 96 followers
  template <class Team>
  using Condensed = NoCondensedHessian<Team>;
  static constexpr bool kHasExtras = EXTRAS;
  static constexpr int kThreads = kWarpSize;
  static constexpr int kWidth = kWarpSize;
  static constexpr int kLanes = 1;
  static constexpr int kLeaders = LEADERS;
  static constexpr unsigned kEveryThread = 0xffffffff;

  template <class Body>
  static ALWAYS_INLINE void each(int count, Body body) {
    __syncwarp();
    NO_UNROLLING
    for (int i = threadIdx.x; i < count; i += kWarpSize) body(i);
    __syncwarp();
  }

  static ALWAYS_INLINE void may_stop() {}

  // A butterfly gives every thread the same bits, so that they all take the same branches.
  static ALWAYS_INLINE F total(F partial) {
    for (int bit = kWarpSize / 2; bit > 0; bit /= 2) partial += __shfl_xor_sync(kEveryThread, partial, bit);
    return partial;
  }

  // Each half of the warp adds up one of a pair, which halves the shuffles. A barrier must follow.
  template <int kCount>
  static ALWAYS_INLINE void store_totals(const F (&partials)[kCount], F* totals) {
    constexpr int kHalf = kWarpSize / 2;
    const bool is_upper = threadIdx.x >= kHalf;
    for (int j = 0; j < kCount; j += 2) {
      const F second = j + 1 < kCount ? partials[j + 1] : 0;
      F sum = is_upper ? second : partials[j];
      sum += __shfl_xor_sync(kEveryThread, is_upper ? partials[j] : second, kHalf);
      for (int bit = kHalf / 2; bit > 0; bit /= 2) sum += __shfl_xor_sync(kEveryThread, sum, bit);
      if (threadIdx.x % kHalf == 0 && j + is_upper < kCount) totals[j + is_upper] = sum;
    }
  }

  static ALWAYS_INLINE F largest(F partial) {
    for (int bit = kWarpSize / 2; bit > 0; bit /= 2)
      partial = maximum(partial, __shfl_xor_sync(kEveryThread, partial, bit));
    return partial;
  }
};

ALWAYS_INLINE NetworkOf<Warp> network_in(const Workspace& workspace, const Sizes& sizes, Index number) {
  Arena arena(workspace.networks + number * workspace.network_bytes);
  return NetworkOf<Warp>(arena, sizes);
}

// Where this warp's arrays go.
ALWAYS_INLINE char* own_memory(const Workspace& workspace) {
  extern __shared__ double shared_memory[];
  return workspace.scratch ? workspace.scratch + blockIdx.x * workspace.scratch_bytes
                           : reinterpret_cast<char*>(shared_memory);
}

// A thread for each network.
extern "C" __global__ void lay_out_networks(Games<REAL> games, Sizes sizes, Workspace workspace) {
  const Index number = Index(blockIdx.x) * kWarpSize + threadIdx.x;
  const Index game = number * workspace.games_per_network;
  if (game < sizes.games) network_in(workspace, sizes, number).lay_out(games, sizes, game);
}

// Without the second launch bound, ptxas spills registers to make room for more warps.
#ifdef SEARCH
extern "C" __global__ void __launch_bounds__(kWarpSize, 1)
    search(const SearchCall<REAL> call, Workspace workspace) {
  for (Index game = blockIdx.x; game < call.sizes.games; game += gridDim.x) {
    Arena arena(own_memory(workspace));
    const auto network = network_in(workspace, call.sizes, game / workspace.games_per_network);
    Index playing = game;
    Index queue;
    StepLoop<Warp>(arena, call, network).play(&playing, &queue, 1, [](const Index*, int, int) { return 0; });
  }
}
#endif

#ifdef PULL_BACK
extern "C" __global__ void __launch_bounds__(kWarpSize, 1)
    pull_back(const PullBackCall<REAL> call, Workspace workspace) {
  for (Index game = blockIdx.x; game < call.sizes.games; game += gridDim.x) {
    Arena arena(own_memory(workspace));
    const auto network = network_in(workspace, call.sizes, game / workspace.games_per_network);
    PullBack<Warp>(arena, call, network).run(Tile<Warp>(&game, 1));
  }
}
#endif

}  // namespace stackjax::TARGET
