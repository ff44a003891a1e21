// What the rest of the library sees of the kernel's CPU code, which is compiled once for each instruction
// set.
#pragma once

#include <atomic>

#include "call.h"

namespace stackjax {

constexpr int kLargestGroup = 256;  // games: enough that those of like difficulty share a tile
constexpr int kScratchAlignment = 64;  // of each array, since a vector across two cache lines is slow

// While this is set, every call throws `Interrupted` at its next sweep.
inline std::atomic<bool> is_interrupting{false};
struct Interrupted {};

// Consecutive games that share a network and the lengths of their plans.
struct Group {
  Index first;
  int count;
};

template <class Call>
struct GroupSolver {
  int lanes;
  // The memory that one thread needs, with or without room for games on lanes, if each array is so aligned.
  Index (*scratch_bytes)(const Call& call, bool on_lanes, int alignment);
  // `scratch` must hold the network of the group's games already, unless `lays_out`.
  void (*solve)(const Call& call, Group group, bool on_lanes, bool lays_out, char* scratch);
};

// Each is defined by one compilation of `cpu_teams.cc`. Only x86-64 has the last two.
namespace portable {
template <class Call>
GroupSolver<Call> group_solver();
}
namespace avx2 {
template <class Call>
GroupSolver<Call> group_solver();
}
namespace avx512 {
template <class Call>
GroupSolver<Call> group_solver();
}

}  // namespace stackjax
