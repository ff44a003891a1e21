// Sharing a call's games out over a CPU's cores.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <new>
#include <numeric>
#include <system_error>
#include <thread>
#include <vector>

#include "cpu.h"

namespace stackjax {

enum class InstructionSet { kPortable, kAvx2, kAvx512 };

inline InstructionSet widest_instruction_set() {
#ifdef STACKJAX_X86
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return InstructionSet::kPortable;
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                          __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw");
  return has_avx512 ? InstructionSet::kAvx512 : InstructionSet::kAvx2;
#else
  return InstructionSet::kPortable;
#endif
}

template <class Call>
GroupSolver<Call> group_solver([[maybe_unused]] InstructionSet instructions) {
#ifdef STACKJAX_X86
  if (instructions == InstructionSet::kAvx512) return avx512::group_solver<Call>();
  if (instructions == InstructionSet::kAvx2) return avx2::group_solver<Call>();
#endif
  return portable::group_solver<Call>();
}

// The length of the runs of consecutive games that share a network and the lengths of their plans.
template <class Call>
Index games_per_network(const Call& call) {
  const auto& games = call.games;
  const Index by_edges = std::gcd(games.listeners.games_per_row, games.speakers.games_per_row);
  const Index by_weights =
      std::gcd(games.parameters.shares.games_per_row, games.parameters.weights.games_per_row);
  return std::gcd(by_edges, std::gcd(by_weights, games.steps.games_per_row));
}

// Throws std::bad_alloc if not even one thread's memory can be had, or `Interrupted`.
template <class Call>
void solve_on_threads(const Call& call, InstructionSet instructions, Index most_threads) {
  constexpr Index kLargestTile = Index(1) << 27;  // bytes, past which games go one by one
  constexpr double kLeastWork = 2e5;              // products with an edge, for a thread to be worth starting
  const GroupSolver<Call> solver = group_solver<Call>(instructions);
  const Sizes& sizes = call.sizes;
  auto divide_up = [](Index a, Index b) { return (a + b - 1) / b; };

  const int searches = call.games.one_qp.is_present() ? 1 : sizes.horizon;
  const double work = double(sizes.games) * searches * sizes.stages * (double(sizes.slots) + sizes.followers);
  const Index threads =
      Index(std::clamp(work / kLeastWork, 1.0, double(std::min(most_threads, sizes.games))));
  const Index run = games_per_network(call);
  const bool on_lanes = run > 1 && !call.games.one_qp.is_present() &&
                        solver.scratch_bytes(call, true, kScratchAlignment) <= kLargestTile;
  const Index lanes = on_lanes ? solver.lanes : 1;
  // Two groups or more for each thread, so that none waits long for the last.
  const Index share = threads == 1 ? sizes.games : divide_up(sizes.games, 2 * threads);
  const Index group_size = std::min({run, divide_up(share, lanes) * lanes, Index(kLargestGroup)});
  const Index groups_in_run = divide_up(run, group_size);
  const Index groups = sizes.games / run * groups_in_run;
  const Index bytes = solver.scratch_bytes(call, on_lanes, kScratchAlignment);

  std::atomic<Index> next_group{0};
  std::atomic<bool> was_interrupted{false};
  auto work_through_groups = [&](char* scratch) {
    Index laid_out = -1;
    for (Index number = next_group++; number < groups && !was_interrupted; number = next_group++) {
      const Index network = number / groups_in_run;
      const Index offset = number % groups_in_run * group_size;
      const Group group = {network * run + offset, int(std::min(group_size, run - offset))};
      try {
        solver.solve(call, group, on_lanes, network != laid_out, scratch);
      } catch (const Interrupted&) {
        was_interrupted = true;
      }
      laid_out = network;
    }
  };

  struct alignas(kScratchAlignment) Line {
    char bytes[kScratchAlignment];
  };
  std::vector<std::unique_ptr<Line[]>> blocks;
  auto new_scratch = [&] {
    blocks.push_back(std::unique_ptr<Line[]>(new Line[divide_up(bytes, sizeof(Line))]));
    return reinterpret_cast<char*>(blocks.back().get());
  };
  char* const own_scratch = new_scratch();
  std::vector<std::thread> helpers;
  try {
    while (Index(helpers.size()) + 1 < std::min(threads, groups))
      helpers.emplace_back(work_through_groups, new_scratch());
  } catch (const std::bad_alloc&) {  // fewer threads give the same answers
  } catch (const std::system_error&) {
  }
  work_through_groups(own_scratch);
  for (std::thread& helper : helpers) helper.join();
  if (was_interrupted) throw Interrupted();
}

}  // namespace stackjax
