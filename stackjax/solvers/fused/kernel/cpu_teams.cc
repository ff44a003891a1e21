// The kernel on a CPU: one thread takes a game by itself, or a game in each lane of its vectors.
#include <type_traits>

#include "condensing.h"
#include "cpu.h"
#include "cpu_products.h"
#include "pull_back.h"
#include "step_loop.h"

namespace stackjax::TARGET {
namespace {

template <class Number, class Numbers, class Multiplier>
struct Thread {
  using Real = Number;
  using F = Numbers;
  using Mask = decltype(F() < F());
  using Product = Multiplier;
  using HotProduct = Multiplier;
  template <class Team>
  using Condensed =
      std::conditional_t<std::is_same_v<F, Real>, CondensedHessian<Team>, NoCondensedHessian<Team>>;
  static constexpr bool kHasExtras = true;
  static constexpr int kThreads = 1;
  static constexpr int kWidth = kCpuWidth;
  static constexpr int kLanes = sizeof(F) / sizeof(Real);
  static constexpr int kLeaders = 0;

  template <class Body>
  static ALWAYS_INLINE void each(int count, Body body) {
    INDEPENDENT_PASSES
    for (int i = 0; i < count; ++i) body(i);
  }
  static ALWAYS_INLINE void may_stop() {
    if (is_interrupting.load(std::memory_order_relaxed)) throw Interrupted();
  }
  static ALWAYS_INLINE F total(F partial) { return partial; }
  static ALWAYS_INLINE F largest(F partial) { return partial; }
};

template <class Real>
using Alone = Thread<Real, Real, ProductOverFollowers<Real>>;
template <class Real>
using Together = Thread<Real, Lanes<Real>, ProductOverGames<Real>>;

constexpr int kFewestTogether = 3;  // fewer games are solved sooner one by one than in a tile

// run(tile) for the games at the head of a list, while enough are left. Returns how many it took.
template <class Real, class Run>
int in_tiles(const Index* games, int count, Run run) {
  int head = 0;
  for (; count - head >= kFewestTogether; head += Together<Real>::kLanes) {
    run(Tile<Together<Real>>(games + head, count - head));
  }
  return head < count ? head : count;
}

// The two overloads of `solve` take their arrays from the arena. For a group of no games, that is all they
// do.
template <class Real>
void solve(Arena& arena, const SearchCall<Real>& call, const Network<Real, kCpuWidth>& network, Index* games,
           int count, bool on_lanes) {
  Index queue[kLargestGroup];
  StepLoop<Alone<Real>> loop(arena, call, network);
  Arena none;
  JointTry<Together<Real>> together(on_lanes ? arena : none, call, network);
  if (count == 0) return;
  loop.play(games, queue, count, [&](const Index* waiting, int length, int step) {
    return on_lanes ? in_tiles<Real>(waiting, length, [&](const auto& tile) { together.run(tile, step); })
                    : 0;
  });
}

template <class Real>
void solve(Arena& arena, const PullBackCall<Real>& call, const Network<Real, kCpuWidth>& network,
           Index* games, int count, bool on_lanes) {
  PullBack<Alone<Real>> alone(arena, call, network);
  Arena none;
  PullBack<Together<Real>> together(on_lanes ? arena : none, call, network);
  sort_by(call.effort, games, count);  // a game that took many sweeps to solve takes many to differentiate
  int head = on_lanes ? in_tiles<Real>(games, count, [&](const auto& tile) { together.run(tile); }) : 0;
  for (; head < count; ++head) alone.run(Tile<Alone<Real>>(games + head, 1));
}

template <class Call>
NEVER_INLINE Index solve_in(Arena arena, const Call& call, Group group, bool on_lanes, bool lays_out) {
  Network<typename Call::Real, kCpuWidth> network(arena, call.sizes);
  if (lays_out) network.lay_out(call.games, call.sizes, group.first);
  Index games[kLargestGroup];
  for (int place = 0; place < group.count; ++place) games[place] = group.first + place;
  solve(arena, call, network, games, group.count, on_lanes);
  return arena.used();
}

}  // namespace

template <class Call>
GroupSolver<Call> group_solver() {
  return {
      Together<typename Call::Real>::kLanes,
      [](const Call& call, bool on_lanes, int alignment) {
        return solve_in(Arena(nullptr, alignment), call, Group{0, 0}, on_lanes, false);
      },
      [](const Call& call, Group group, bool on_lanes, bool lays_out, char* scratch) {
        solve_in(Arena(scratch, kScratchAlignment), call, group, on_lanes, lays_out);
      },
  };
}

template GroupSolver<SearchCall<float>> group_solver();
template GroupSolver<SearchCall<double>> group_solver();
template GroupSolver<PullBackCall<float>> group_solver();
template GroupSolver<PullBackCall<double>> group_solver();

}  // namespace stackjax::TARGET
