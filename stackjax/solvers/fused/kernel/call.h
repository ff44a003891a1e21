// What a call of the kernel takes and gives. `operands.py` lists the same arrays in the same order.
//
// Opinions are in the problem's units, as in `model/problem.py`. With N followers, m leaders and n steps,
// the comments give each array's length for one game. An array that a game lacks has length 0.
#pragma once

#ifdef __CUDACC_RTC__
#define ALWAYS_INLINE __forceinline__
#define NEVER_INLINE __forceinline__      // a call would save dozens of registers
#define NO_UNROLLING _Pragma("unroll 1")  // of short loops, which would take NVRTC ten times as long
#define UNROLL _Pragma("unroll")
#else
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NEVER_INLINE __attribute__((noinline))
#define NO_UNROLLING
#define UNROLL
#endif

// Clang checks for overlap as the loop runs, and its own pragma would also let it reorder sums.
#if defined(__GNUC__) && !defined(__clang__)
#define INDEPENDENT_PASSES _Pragma("GCC ivdep")
#else
#define INDEPENDENT_PASSES
#endif

namespace stackjax {

using Index = long long;

constexpr int kMostLeaders = 16;
constexpr int kFewLeaders = 4;

// An array with a row for each game, or for each run of consecutive games that share it.
template <class Number>
struct Rows {
  Number* data;
  Index length;
  Index games_per_row;

  ALWAYS_INLINE Number* of(Index game) const {
    return data + (games_per_row == 1 ? game : game / games_per_row) * length;
  }
  ALWAYS_INLINE bool is_present() const { return length > 0; }
};

struct Sizes {
  Index games;
  int followers;
  int leaders;
  int horizon;  // the steps that this call plays
  int stages;   // in the longest plan
  int seeds;    // cotangents of the path that are pulled back together
  int slots;    // for edges, some of which are spare
  int band;     // the impulse responses that are condensed, if the game is one QP
  bool has_laplacian;
  bool ties_change;  // from step to step, which only a search allows
};

// All that a game can be differentiated in.
template <class Real>
struct Parameters {
  Rows<Real> shares;        // slots, or n slots if the ties change: each edge's entry in W = [Wr Ws]
  Rows<Real> x0;            // N
  Rows<Real> initial_sum;   // 1: Σ x0. Its sign picks a side of a kink, so JAX and the kernel share one sum.
  Rows<Real> anchor;        // N, or n N if the ties change
  Rows<Real> v0;            // m
  Rows<Real> Q;             // 1 or N
  Rows<Real> S;             // 1 or N
  Rows<Real> R;             // 1 or m
  Rows<Real> epsilon;       // 1 or N
  Rows<Real> M;             // 1 or N; absent for the collective objective
  Rows<Real> low;           // m: the bounds on a move
  Rows<Real> high;          // m
  Rows<Real> aim;           // 1: the leaders' mean aim
  Rows<Real> rivalry;       // m: each leader's aim, less that mean
  Rows<Real> openness;      // N, if it is fixed
  Rows<Real> polarization;  // 1: its weight
  Rows<Real> counted;       // N: 1, or 0 for padding, which must not move the mean
  Rows<Real> disagreement;  // 1: its weight
  Rows<Real> weights;       // as `shares`, but as they were given, for the Laplacian
};

template <class Real>
struct Games {
  Rows<int> listeners;   // slots
  Rows<int> speakers;    // slots
  Rows<int> steps;       // n: the stages in each step's plan
  Rows<int> valid;       // 1
  Rows<int> receding;    // 1: whether the leaders have a lookahead
  Rows<int> self_loops;  // 1: whether a follower with no ties listens to itself
  Rows<int> one_qp;      // present if the game is one QP; see `one_qp.h`
  Rows<Real> tol;        // 1
  Parameters<Real> parameters;
};

// The results that have derivatives.
template <class Real>
struct Path {
  Rows<Real> x;           // n N: the opinions after each step
  Rows<Real> y;           // n N
  Rows<Real> u;           // n m
  Rows<Real> cost_to_go;  // n
};

// What a game's search carries from one step to the next, beside its last results.
template <class Real>
struct Memory {
  Rows<Real> jacobian;  // m m: of the fixed-point residual
  Rows<Real> effort;    // 1: a running mean of the iterations
  Rows<int> struggled;  // 1: whether to skip the joint search
};

template <class Number>
struct SearchCall {
  using Real = Number;
  Games<Real> games;
  Rows<int> max_iter;  // 1
  // Where the first step starts. All are absent at the start of a game.
  Rows<Real> first_x;     // N
  Rows<Real> first_y;     // N
  Rows<Real> first_plan;  // stages m
  Memory<Real> first_memory;
  // The results.
  Path<Real> path;
  Rows<Real> plan;          // n stages m; absent unless a derivative will need it
  Rows<Real> recent_plans;  // 2 stages m: step k has row k modulo 2
  Rows<Real> residual;      // n
  Rows<int> iterations;     // n
  Rows<int> found;          // n: whether the leaders' best response was
  Memory<Real> memory;
  Rows<int> settled;  // 1: whether the next step can repeat the last

  Sizes sizes;
};

template <class Number>
struct PullBackCall {
  using Real = Number;
  Games<Real> games;
  Path<Real> path;
  Rows<Real> plan;             // n stages m; absent for one QP, whose plan is its path
  Rows<int> effort;            // 1: the iterations that the search took
  Path<Real> path_cotangents;  // for each seed in turn; absent where they are 0
  // The results, for each seed in turn. Those that nobody wants are absent. All are NaN if a linear solve
  // failed.
  Parameters<Real> cotangents;

  Sizes sizes;
};

}  // namespace stackjax
