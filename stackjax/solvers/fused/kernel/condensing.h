// The Hessian of the leaders' cost as a band matrix, to precondition by. See `solvers/search/condensing.py`.
//
// Move a reaches the opinions s steps before the end through the impulse response A^(a-s) B. So block (a, b)
// sums a Gram matrix of the responses along its diagonal. Only the first `band` responses are kept. That is
// the Hessian of a system which forgets a move after so many steps, and so is positive definite too.
#pragma once

#include "dynamics.h"

namespace stackjax::TARGET {

// For one game on a CPU.
template <class Team>
class CondensedHessian {
  using Real = typename Team::Real;

 public:
  CondensedHessian(Arena& arena, const Dynamics<Team>& dynamics)
      : dynamics_(dynamics),
        problem_(dynamics.problem),
        band_(problem_.sizes.band),
        width_(band_ * problem_.leaders()),
        stride_((problem_.agents() + kRun - 1) / kRun * kRun),
        responses_(arena.take<Real>(band_ ? Index(width_ + kTile) * stride_ : 0)),
        weighted_(arena.take<Real>(band_ ? Index(kTile) * stride_ : 0)),
        running_(arena.take<Real>(Index(width_) * width_)),
        terminal_(arena.take<Real>(Index(width_) * width_)),
        factor_(arena.take<Real>(dynamics.plan_room() * width_)) {}

  ALWAYS_INLINE bool is_used() const { return band_ > 0; }

  ALWAYS_INLINE bool is_exact() const { return band_ == dynamics_.steps; }

  // Call this when the openness has been written.
  NEVER_INLINE void condense() {
    const int m = problem_.leaders();
    find_responses();
    find_gram(false, running_);
    has_terminal_ = largest_of<Team>(problem_.S.length, [&](int i) { return problem_.S[i]; }) > 0;
    if (has_terminal_) find_gram(true, terminal_);
    for (int k = m; k < width_; ++k) {
      for (int l = m; l < (k / m + 1) * m; ++l)
        running_[k * width_ + l] += running_[(k - m) * width_ + l - m];
    }
  }

  // L D Lᵀ, with the identity for the moves that a bound holds. Column k of it runs down from the diagonal.
  NEVER_INLINE void factorise(const Real* side) {
    const int m = problem_.leaders();
    const int moves = dynamics_.moves();
    for (int l = 0; l < moves; ++l) write_column(l, side);
    for (int k = 0; k < moves; ++k) {
      Real* const column = factor_ + Index(k) * width_;
      const int length = length_of(k);
      // Only round-off can bring a pivot below R.
      const Real inverse = column[0] = 1 / (side[k] == 0 ? maximum(column[0], least_pivot(k, k % m)) : 1);
      for (int below = 1; below < length && side[k] == 0; ++below) {
        Real* const other = column + Index(below) * width_;
        const Real* const rest = column + below;
        const Real multiplier = rest[0] * inverse;
        Team::each(length - below, [=](int e) { other[e] = multiply_add(-multiplier, rest[e], other[e]); });
      }
    }
  }

  NEVER_INLINE void solve(const Real* rhs, Real* result) const {
    const int moves = dynamics_.moves();
    copy<Team>(result, rhs, moves);
    for (int k = 0; k < moves; ++k) {
      const Real* const column = factor_ + Index(k) * width_;
      const Real scaled = result[k] * column[0];
      Real* const below = result + k + 1;
      Team::each(length_of(k) - 1, [=](int e) { below[e] = multiply_add(-scaled, column[e + 1], below[e]); });
    }
    for (int k = moves - 1; k >= 0; --k) {
      const Real* const column = factor_ + Index(k) * width_;
      Real sum = 0;
      for (int e = length_of(k) - 1; e > 0; --e) sum += column[e] * result[k + e];
      result[k] = (result[k] - sum) * column[0];
    }
  }

 private:
  static constexpr int kTile = 3;                 // responses on each side of a tile of the Gram matrix
  static constexpr int kRun = 32 / sizeof(Real);  // followers that are multiplied side by side

  const Dynamics<Team>& dynamics_;
  const Problem<Team>& problem_;
  const int band_;
  const int width_;
  const int stride_;
  Real* const responses_;  // a row of agents for each, in which the leaders and the spare places are 0
  Real* const weighted_;
  Real* const running_;  // the Gram matrix under Q, summed along its block diagonals
  Real* const terminal_;
  Real* const factor_;
  bool has_terminal_ = false;

  ALWAYS_INLINE Real* response(int k) const { return responses_ + Index(k) * stride_; }

  ALWAYS_INLINE int length_of(int k) const {
    const int in_band = width_ - k % problem_.leaders();
    return in_band < dynamics_.moves() - k ? in_band : dynamics_.moves() - k;
  }

  ALWAYS_INLINE Real least_pivot(int k, int j) const {
    const int m = problem_.leaders();
    const int stage = k / m < band_ ? k / m : band_;
    const int own = (stage - 1) * m + j;
    return problem_.R[j] + (stage > 0 ? 4 * Limits<Real>::eps * running_[own * width_ + own] : 0);
  }

  void find_responses() {
    const int N = problem_.followers();
    const int m = problem_.leaders();
    const Real* const y = dynamics_.y;
    for (int k = 0; k < width_ + kTile; ++k) {
      Real* const own = response(k);
      const int first_zero = k < width_ ? N : 0;
      fill<Team>(own + first_zero, stride_ - first_zero, Real(0));
      if (k >= width_) continue;
      Team::may_stop();
      if (k < m) {
        Team::each(N, [&](int i) { own[i] = y[i] * problem_.Ws[Index(i) * m + k]; });
      } else {
        multiply_once(problem_.listening(), response(k - m),
                      [=](int i, Real heard) { own[i] = y[i] * heard; });
      }
    }
  }

  // Entries (k, l) of the blocks on and below the diagonal.
  NEVER_INLINE void find_gram(bool is_terminal, Real* gram) {
    const int m = problem_.leaders();
    fill<Team>(weighted_, kTile * stride_, Real(0));
    for (int k = 0; k < width_; k += kTile) {
      Team::may_stop();
      for (int a = 0; a < kTile; ++a)
        problem_.weigh(is_terminal, response(k + a), 0, weighted_ + a * stride_);
      const int end = ((k + kTile - 1) / m + 1) * m;
      for (int l = 0; l < end && l < width_; l += kTile) {
        Real sums[kTile][kTile];
        multiply_tile(response(l), sums);
        for (int a = 0; a < kTile && k + a < width_; ++a) {
          for (int b = 0; b < kTile && l + b < width_; ++b) gram[(k + a) * width_ + l + b] = sums[a][b];
        }
      }
    }
  }

  ALWAYS_INLINE void multiply_tile(const Real* responses, Real (&sums)[kTile][kTile]) const {
    typedef Real Run __attribute__((vector_size(kRun * sizeof(Real)), aligned(sizeof(Real)), may_alias));
    Run partial[kTile][kTile] = {};
    const Real* const weighted = weighted_;
    const Index stride = stride_;
    for (Index i = 0; i < stride; i += kRun) {
#pragma GCC unroll 3
      for (int a = 0; a < kTile; ++a) {
        const Run left = *reinterpret_cast<const Run*>(weighted + a * stride + i);
#pragma GCC unroll 3
        for (int b = 0; b < kTile; ++b)
          partial[a][b] += left * *reinterpret_cast<const Run*>(responses + b * stride + i);
      }
    }
    for (int a = 0; a < kTile; ++a) {
      for (int b = 0; b < kTile; ++b) {
        sums[a][b] = 0;
        for (int lane = 0; lane < kRun; ++lane) sums[a][b] += partial[a][b][lane];
      }
    }
  }

  // Past the band, the sum along a diagonal has all its terms.
  void write_column(int l, const Real* side) {
    const int m = problem_.leaders();
    const int b = l / m;
    const int j = l % m;
    Real* const column = factor_ + Index(l) * width_;
    const int length = length_of(l);
    for (int e = 0, a = b, i = j; e < length; ++e) {
      const int back = a > band_ ? a - band_ + 1 : 1;
      Real entry = b > 0 ? running_[((a - back) * m + i) * width_ + (b - back) * m + j] : 0;
      if (has_terminal_ && a < band_) entry += terminal_[(l + e) * width_ + l];
      column[e] = side[l] == 0 && side[l + e] == 0 ? entry : 0;
      if (++i == m) {
        i = 0;
        ++a;
      }
    }
    column[0] += problem_.R[j];
  }
};

}  // namespace stackjax::TARGET
