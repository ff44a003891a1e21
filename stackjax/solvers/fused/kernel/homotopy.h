// The last resort for rival camps: a homotopy in ε, from followers who hardly open. See `homotopy.py`.
//
// A larger ε smooths the best-response map. So ε shrinks until it is the game's own, with damped Newton
// steps on a measured Jacobian.
#pragma once

#include "root_search.h"

namespace stackjax::TARGET {

template <class Team>
class Homotopy {
  using Real = typename Team::Real;
  static constexpr int kRoom = kLeaderRoom<Team>;

 public:
  Homotopy(Arena& arena, RootSearch<Team>& search)
      : search_(search),
        epsilon_(search.stage.problem.epsilon),
        own_epsilon_(arena.take<Real>(search.stage.problem.has_rivals ? epsilon_.length : 0)) {}

  // After a search that has not arrived. If this does not either, that search keeps its move.
  NEVER_INLINE void run(int max_iter) {
    Trial<Team> first = search_.accepted;
    const int first_evaluations = search_.evaluations;
    copy<Team>(own_epsilon_, epsilon_.values, epsilon_.length);
    const Real least = least_of<Team>(epsilon_.length, [&](int i) { return own_epsilon_[i]; });
    scale_epsilon(maximum(kFirstEpsilon / least, Real(1)));
    for (int j = 0; j < leaders(); ++j) search_.accepted.u[j] = 0;
    search_.evaluations = 0;
    search_.passes = 0;
    while (search_.goes_on(max_iter)) step();
    if (search_.passes >= kEnoughPasses) return;
    scale_epsilon(1);
    search_.evaluate(first);
    search_.accept(first);
    search_.evaluations = first_evaluations;
  }

 private:
  static constexpr Real kFirstEpsilon = 64;  // in the problem's units, where nobody opens much
  static constexpr Real kNearEnough = 1e-2;  // the residual at which ε shrinks
  static constexpr Real kShrinking = 0.7;
  static constexpr Real kShortest = 1e-3;  // share of a Newton step, which is taken whatever it gives
  static constexpr int kNewEpsilon = -1;   // in place of a column: the move must be evaluated again

  RootSearch<Team>& search_;
  const Weight<Real> epsilon_;  // the problem's, which this overwrites
  Real* const own_epsilon_;
  Real factor_ = 1;
  Real jacobian_[kRoom][kRoom];  // measured before any step
  int column_ = kNewEpsilon;     // of the Jacobian, to be measured next; m when a step is to be tried
  Real step_length_ = 1;         // as a share of Newton's

  ALWAYS_INLINE int leaders() const { return search_.leaders(); }

  void scale_epsilon(Real factor) {
    factor_ = factor;
    column_ = kNewEpsilon;
    Team::each(epsilon_.length, [&](int i) { epsilon_.values[i] = own_epsilon_[i] * factor; });
  }

  // Replace `rhs` by -jacobian⁻¹ rhs, and return that matrix's determinant.
  Real solve(Real* rhs) const {
    Real matrix[kRoom][kRoom];
    for (int j = 0; j < leaders(); ++j) {
      for (int k = 0; k < leaders(); ++k) matrix[j][k] = -jacobian_[j][k];
    }
    return solve_in_place(matrix, rhs, leaders());
  }

  // One evaluation: at a new ε, for a column of the Jacobian, or along Newton's step.
  void step() {
    const int m = leaders();
    const Trial<Team> last = search_.accepted;
    const bool is_stepping = column_ == m;
    const Real difference = search_.difference_step();
    Real newton[kRoom];
    for (int j = 0; j < m; ++j) newton[j] = last.difference[j];
    // Past a fold Newton's step points back at it. Reversed, it climbs out: Smale's global Newton method.
    const bool is_folded = is_stepping && solve(newton) < 0;
    const Real share = is_folded ? -step_length_ : step_length_;
    Trial<Team> trial;
    for (int j = 0; j < m; ++j) {
      trial.u[j] = last.u[j] + (is_stepping ? share * newton[j] : j == column_ ? difference : 0);
    }
    search_.evaluate(trial);

    bool accepts = column_ == kNewEpsilon;
    if (is_stepping) {
      // Where T is steep the residual is large although the move is nearly right, so progress is the move's.
      Real left[kRoom];
      for (int j = 0; j < m; ++j)
        left[j] = trial.difference[j] - (is_folded ? 1 - share : 0) * last.difference[j];
      solve(left);
      const Real remaining = max_norm(left, m) / max_norm(newton, m);
      accepts = remaining < (is_folded ? step_length_ / 2 : 1 - step_length_ / 4) ||
                step_length_ < kShortest || trial.residual <= search_.stage.problem.tol;
    } else if (!accepts) {
      for (int j = 0; j < m; ++j)
        jacobian_[j][column_] = (trial.difference[j] - last.difference[j]) / difference;
    }
    if (accepts) search_.accept(trial);
    search_.count();

    column_ = accepts ? 0 : is_stepping ? m : column_ + 1;
    step_length_ = is_stepping ? step_length_ / 2 : 1;
    if (factor_ == 1) return;
    search_.passes = 0;
    if (search_.accepted.residual <= kNearEnough) scale_epsilon(maximum(factor_ * kShrinking, Real(1)));
  }
};

}  // namespace stackjax::TARGET
