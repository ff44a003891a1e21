// The kernel on a GPU: a warp takes a game, and its threads share out the followers.
// NVRTC compiles this with the macros REAL and LEADERS, and with SEARCH or PULL_BACK defined.
#include "gpu.h"
#include "pull_back.h"
#include "step_loop.h"

namespace stackjax::TARGET {

struct Warp {
  using Real = REAL;
  using F = Real;
  using Mask = bool;
  static constexpr int kThreads = kWarpSize;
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

  static ALWAYS_INLINE F largest(F partial) {
    for (int bit = kWarpSize / 2; bit > 0; bit /= 2)
      partial = maximum(partial, __shfl_xor_sync(kEveryThread, partial, bit));
    return partial;
  }
};

ALWAYS_INLINE Network<REAL> network_in(const Workspace& workspace, const Sizes& sizes, Index number) {
  Arena arena(workspace.networks + number * workspace.network_bytes);
  return Network<REAL>(arena, sizes);
}

// solve(arena, network, game) for each of this warp's games.
template <class Solve>
ALWAYS_INLINE void for_own_games(const Workspace& workspace, const Sizes& sizes, Solve solve) {
  extern __shared__ double shared_memory[];
  char* const scratch = workspace.scratch ? workspace.scratch + blockIdx.x * workspace.scratch_bytes
                                          : reinterpret_cast<char*>(shared_memory);
  for (Index game = blockIdx.x; game < sizes.games; game += gridDim.x) {
    Arena arena(scratch);
    solve(arena, network_in(workspace, sizes, game / workspace.games_per_network), game);
  }
}

// A thread for each network.
extern "C" __global__ void lay_out_networks(Games<REAL> games, Sizes sizes, Workspace workspace) {
  const Index number = Index(blockIdx.x) * kWarpSize + threadIdx.x;
  const Index game = number * workspace.games_per_network;
  if (game < sizes.games) network_in(workspace, sizes, number).lay_out(games, sizes, game);
}

#ifdef SEARCH
extern "C" __global__ void __launch_bounds__(kWarpSize)
    search(const SearchCall<REAL> call, Workspace workspace) {
  for_own_games(workspace, call.sizes, [&](Arena& arena, const Network<REAL>& network, Index game) {
    Index queue;
    StepLoop<Warp>(arena, call, network).play(&game, &queue, 1, [](const Index*, int, int) { return 0; });
  });
}
#endif

#ifdef PULL_BACK
extern "C" __global__ void __launch_bounds__(kWarpSize)
    pull_back(const PullBackCall<REAL> call, Workspace workspace) {
  for_own_games(workspace, call.sizes, [&](Arena& arena, const Network<REAL>& network, Index game) {
    PullBack<Warp>(arena, call, network).run(Tile<Warp>(&game, 1));
  });
}
#endif

}  // namespace stackjax::TARGET
