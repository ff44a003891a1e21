// Cheap stand-ins for the Hessian of the leaders' cost: one to step by, and one that bounds it below.
//
// Both are block diagonal, with an m x m block R + share · BᵀDB for each move, where B = diag(y) Ws and
// D = diag(Q + S). `solvers/search/preconditioner.py` derives the bound.
#pragma once

#include "dynamics.h"
#include "small_matrices.h"

namespace stackjax::TARGET {

template <class Team>
class Preconditioner {
  using Real = typename Team::Real;
  using F = typename Team::F;

 public:
  F least_R = 0;

  Preconditioner(Arena& arena, const Dynamics<Team>& dynamics)
      : dynamics_(dynamics),
        problem_(dynamics.problem),
        running_(problem_.spread.is_present() ? Weight<F>(arena, Rows<Real>{nullptr, problem_.followers(), 1})
                                              : problem_.Q) {}

  // Call this when the problem has been loaded.
  NEVER_INLINE void begin() {
    const Weight<F> Q = running_;
    const Weight<F> S = problem_.S;
    if (problem_.spread.is_present())
      Team::each(Q.length, [&](int i) { Q.values[i] = problem_.Q[i] + problem_.spread.diagonal(i); });
    auto mean = [](const Weight<F>& weight) { return weight.template mean<Team>(); };
    auto least = [](const Weight<F>& weight) { return weight.template least<Team>(); };
    const F largest =
        largest_of<Team>(Q.length > S.length ? Q.length : S.length, [&](int i) { return Q[i] + S[i]; });
    auto share = [&](F part, F whole) { return where(largest != F(0), maximum(part / whole, F(0)), F(0)); };
    const F mean_Q = mean(Q);
    const F mean_S = mean(S);
    const F least_Q = least(problem_.Q);
    const F looseness = largest * F(2 + 2 * *problem_.network.largest_column_sum);
    step_shares_[kLastMove] = share(mean_S, mean_Q + mean_S);
    step_shares_[kOtherMoves] = share(mean_Q, mean_Q + mean_S);
    bound_shares_[kLastMove] = share(minimum(least_Q, least(S)), looseness);
    bound_shares_[kOtherMoves] = share(least_Q, looseness);
    least_R = least(problem_.R);
  }

  // Call this when the openness has changed.
  NEVER_INLINE void update() {
    const int m = problem_.leaders();
    if (!has_blocks()) {
      for (int j = 0; j < m; ++j) set_diagonals(j, gram_entry(j, j));
      inverse_norms_[kLastMove] = inverse_norms_[kOtherMoves] = F(1) / least_R;
      return;
    }
    Block gram;
    find_gram(gram);
    for (int j = 0; j < m; ++j) set_diagonals(j, gram[j][j]);
    for (int kind = 0; kind < 2; ++kind) {
      invert_block(gram, step_shares_[kind], inverses_[kind]);
      Block of_bound;
      invert_block(gram, bound_shares_[kind], of_bound);
      inverse_norms_[kind] = 0;
      for (int j = 0; j < m; ++j) {
        F row_sum = 0;
        for (int k = 0; k < m; ++k) row_sum += absolute(of_bound[j][k]);
        inverse_norms_[kind] = maximum(inverse_norms_[kind], row_sum);
      }
    }
  }

  // Entry k, which is leader j's, of a gradient divided by the diagonal.
  ALWAYS_INLINE F divide_by_diagonal(const F* gradient, int k, int j) const {
    return gradient[k] / diagonals_[kind_of(k)][j];
  }

  // The same entry of an estimate of H⁻¹ gradient.
  ALWAYS_INLINE F divide(const F* gradient, int k, int j) const {
    if (!has_blocks()) return divide_by_diagonal(gradient, k, j);
    F sum = 0;
    for (int other = 0; other < problem_.leaders(); ++other)
      sum += inverses_[kind_of(k)][j][other] * gradient[k - j + other];
    return sum;
  }

  // How far the first move, or any, can be from the best plan's, given the projected gradient's entries (k,
  // j).
  template <class Gradient>
  ALWAYS_INLINE F error_bound(Gradient gradient, bool of_any_move = false) const {
    const F ratio = inverse_norms_[kLastMove] / inverse_norms_[kOtherMoves];
    F squares = 0;
    dynamics_.each_move([&](int k, int j) {
      const F scaled =
          gradient(k, j) * inverse_norms_[kOtherMoves];  // before it is squared, to stay in range
      squares += kind_of(k) == kLastMove ? ratio * scaled * scaled : scaled * scaled;
    });
    squares = Team::total(squares);
    return square_root(dynamics_.steps == 1 || of_any_move ? ratio * squares : squares);
  }

 private:
  static constexpr int kLargestBlock = 4;  // past this many leaders only the diagonals are used
  static constexpr int kLastMove = 0;
  static constexpr int kOtherMoves = 1;
  using Block = F[kLargestBlock][kLargestBlock];

  const Dynamics<Team>& dynamics_;
  const Problem<Team>& problem_;
  const Weight<F> running_;  // Q, with the diagonal of any spread
  // Each has an entry for both kinds of move.
  F step_shares_[2];
  F bound_shares_[2];
  F diagonals_[2][kLeaderRoom<Team>];
  Block inverses_[2];
  F inverse_norms_[2];  // at least |L⁻¹|₂ for the blocks L of the bound

  ALWAYS_INLINE bool has_blocks() const { return problem_.leaders() <= kLargestBlock; }
  ALWAYS_INLINE int kind_of(int k) const { return k < problem_.leaders() ? kLastMove : kOtherMoves; }

  // Of BᵀDB.
  F gram_entry(int j, int k) const {
    const F* y = dynamics_.y;
    const Real* Ws = problem_.Ws;
    return problem_.over_audience(j, [&](int i, F share) {
      return (running_[i] + problem_.S[i]) * y[i] * y[i] * share * F(Ws[Index(i) * problem_.leaders() + k]);
    });
  }

  ALWAYS_INLINE void find_gram(Block& gram) const {
    const int m = problem_.leaders();
    if constexpr (Problem<Team>::kHoldsWs) {  // in one pass
      const F* const y = dynamics_.y;
      const Real* const Ws = problem_.Ws;
      const Weight<F> Q = running_;
      const Weight<F> S = problem_.S;
      Block sums = {};
      Team::each(problem_.followers(), [&](int i) {
        const F weight = (Q[i] + S[i]) * y[i] * y[i];
        for (int j = 0; j < m; ++j) {
          for (int k = 0; k <= j; ++k) sums[j][k] += weight * Ws[i * m + j] * Ws[i * m + k];
        }
      });
      for (int j = 0; j < m; ++j) {
        for (int k = 0; k <= j; ++k) gram[j][k] = gram[k][j] = Team::total(sums[j][k]);
      }
    } else {
      for (int j = 0; j < m; ++j) {
        for (int k = 0; k <= j; ++k) gram[j][k] = gram[k][j] = gram_entry(j, k);
      }
    }
  }

  void set_diagonals(int j, F gram) {
    for (int kind = 0; kind < 2; ++kind) diagonals_[kind][j] = problem_.R[j] + step_shares_[kind] * gram;
  }

  NEVER_INLINE void invert_block(const Block& gram, F share, Block& inverse) const {
    problem_.with_leaders([&](auto m) {
      for (int j = 0; j < m; ++j) {
        for (int k = 0; k < m; ++k) inverse[j][k] = share * gram[j][k];
        inverse[j][j] += problem_.R[j];
      }
      invert_definite(inverse, m);
    });
  }
};

}  // namespace stackjax::TARGET
