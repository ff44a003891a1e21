// Arithmetic that reads the same for one number as for `Lanes`, which hold a number for each of several
// games.
//
// The algorithm is written once, against a *team*: the threads that work on one *tile* of games together.
//
//   Team::Real, Team::F    a number; and one for each game of the tile, which is Real or `Lanes`
//   Team::Mask             what comparing two F gives
//   Team::kThreads         how many there are
//   Team::kLanes           the games in a tile
//   Team::kLeaders         their number of leaders if that is known when compiling, or else 0
//   Team::kWidth           the rows in a slice of its sparse matrices, which `Team::Product` multiplies
//   Team::HotProduct       the same, for the sweeps that take most of the time, and so earn more code
//   Team::Condensed        the condensed Hessian that it preconditions one QP by, if any
//   Team::kHasExtras       false if it is compiled without games that have a spread or are one QP
//   Team::each(n, body)    shares out body(0), ..., body(n - 1), with a barrier before and after
//   Team::total(partial)   the sum of a variable over the threads; `Team::largest` is its maximum
//   Team::may_stop()       a place where the call can be abandoned, if the user has interrupted it
//
// On a CPU a team is one thread, with a game in each vector lane. On a GPU it is a warp, with one game.
// Arrays belong to the team, and are written only inside `each`. Outside it every thread computes the same
// values. No standard header is used, so that NVRTC can compile this.
#pragma once

#include "call.h"

// The algorithm is compiled once for each instruction set, and the linker must not mix the copies.
#ifndef TARGET
#define TARGET portable
#endif

namespace stackjax::TARGET {

template <class Real>
struct Limits;

template <>
struct Limits<float> {
  static constexpr float eps = 1.1920929e-7f;
  static constexpr float tiny = 1.17549435e-38f;
  static constexpr float huge = 3.40282347e38f;
  static constexpr float difference_step = 7.66e-4f;  // eps^0.45
};

template <>
struct Limits<double> {
  static constexpr double eps = 2.220446049250313e-16;
  static constexpr double tiny = 2.2250738585072014e-308;
  static constexpr double huge = 1.7976931348623157e308;
  static constexpr double difference_step = 9.03e-8;
};

// `multiply_add` is the only fused operation, so a game has the same bits alone as in a vector's lane.
#if defined(__CUDACC_RTC__)
ALWAYS_INLINE float square_root(float a) { return sqrtf(a); }
ALWAYS_INLINE double square_root(double a) { return sqrt(a); }
ALWAYS_INLINE float not_a_number() { return __int_as_float(0x7fc00000); }
#else
ALWAYS_INLINE float square_root(float a) { return __builtin_sqrtf(a); }
ALWAYS_INLINE double square_root(double a) { return __builtin_sqrt(a); }
ALWAYS_INLINE float not_a_number() { return __builtin_nanf(""); }
#endif
#if defined(__FMA__)
ALWAYS_INLINE float multiply_add(float a, float b, float c) { return __builtin_fmaf(a, b, c); }
ALWAYS_INLINE double multiply_add(double a, double b, double c) { return __builtin_fma(a, b, c); }
#else
ALWAYS_INLINE float multiply_add(float a, float b, float c) { return a * b + c; }
ALWAYS_INLINE double multiply_add(double a, double b, double c) { return a * b + c; }
#endif

ALWAYS_INLINE float where(bool condition, float a, float b) { return condition ? a : b; }
ALWAYS_INLINE double where(bool condition, double a, double b) { return condition ? a : b; }
ALWAYS_INLINE bool any(bool condition) { return condition; }

// Like NumPy's, these pass on a NaN.
template <class F>
ALWAYS_INLINE F maximum(F a, F b) {
  return where(a > b || a != a, a, b);
}

template <class F>
ALWAYS_INLINE F minimum(F a, F b) {
  return where(a < b || a != a, a, b);
}

template <class F>
ALWAYS_INLINE F clip(F a, F low, F high) {
  return where(a < low, low, where(a > high, high, a));
}

template <class F>
ALWAYS_INLINE F absolute(F a) {
  return where(a < F(0), -a, a);
}

template <class F>
ALWAYS_INLINE auto is_finite(F a) {
  return a - a == F(0);
}

// Of a few numbers that every thread holds.
template <class F>
ALWAYS_INLINE F max_norm(const F* values, int count) {
  F norm = 0;
  for (int j = 0; j < count; ++j) norm = maximum(norm, absolute(values[j]));
  return norm;
}

// The length of an array that has room for a number for each leader.
template <class Team>
constexpr int kLeaderRoom = Team::kLeaders ? Team::kLeaders : kMostLeaders;

template <class Team, class F = typename Team::F>
ALWAYS_INLINE void fill(F* values, int count, F value) {
  Team::each(count, [&](int i) { values[i] = value; });
}

template <class Team, class F = typename Team::F>
ALWAYS_INLINE void copy(F* to, const F* from, int count) {
  Team::each(count, [&](int i) { to[i] = from[i]; });
}

template <class Team, class Term>
ALWAYS_INLINE typename Team::F sum_of(int count, Term term) {
  typename Team::F partial = 0;
  Team::each(count, [&](int i) { partial = partial + term(i); });
  return Team::total(partial);
}

template <class Team, class Term>
ALWAYS_INLINE typename Team::F largest_of(int count, Term term) {
  typename Team::F partial = -Limits<typename Team::Real>::huge;
  Team::each(count, [&](int i) { partial = maximum(partial, term(i)); });
  return Team::largest(partial);
}

template <class Team, class Term>
ALWAYS_INLINE typename Team::F least_of(int count, Term term) {
  return -largest_of<Team>(count, [&](int i) { return -term(i); });
}

// Hands out a team's arrays from one block of memory. With no block, it only measures what they need.
class Arena {
 public:
  ALWAYS_INLINE explicit Arena(char* block = nullptr, int least_alignment = 1)
      : block_(block), least_alignment_(least_alignment) {}

  template <class Number>
  ALWAYS_INLINE Number* take(Index count) {
    const Index alignment = int(alignof(Number)) > least_alignment_ ? alignof(Number) : least_alignment_;
    const Index start = (used_ + alignment - 1) & -alignment;
    used_ = start + count * Index(sizeof(Number));
    return block_ ? reinterpret_cast<Number*>(block_ + start) : nullptr;
  }

  ALWAYS_INLINE Index used() const { return used_; }

 private:
  char* block_;
  int least_alignment_;
  Index used_ = 0;
};

}  // namespace stackjax::TARGET
