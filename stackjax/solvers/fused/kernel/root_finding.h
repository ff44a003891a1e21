// One game's equilibrium as a root of T(u) - u, with exact best responses. See
// `solvers/search/root_finding.py`.
//
// The search runs in rounds. Each opens with Broyden's method, and where that has not finished turns to
// pseudo-transient continuation: implicit Euler steps of length 1 / damping along du/dt = T(u) - u.
#pragma once

#include "homotopy.h"

namespace stackjax::TARGET {

template <class Team>
class RootFinding {
  using Real = typename Team::Real;
  static constexpr int kRoom = kLeaderRoom<Team>;

 public:
  RootFinding(Arena& arena, StageGame<Team>& stage) : search_(arena, stage), homotopy_(arena, search_) {}

  // From the stage game's guesses. `jacobian` is replaced by one for the next step to start with.
  NEVER_INLINE Outcome<Real> run(int max_iter, Real* jacobian) {
    const Problem<Team>& problem = search_.stage.problem;
    const int m = leaders();
    search_.begin();
    for (int j = 0; j < m; ++j) {
      centre_[j] = search_.accepted.u[j];
      for (int k = 0; k < m; ++k) jacobian_[j][k] = jacobian[j * m + k];
    }
    damping_ = 0;
    measured_ = 0;

    while (search_.goes_on(max_iter)) try_a_move();
    if (search_.evaluations > kEasyEvaluations) forget_jacobian();
    Team::each(1, [&](int) {
      for (int j = 0; j < m; ++j) {
        for (int k = 0; k < m; ++k) jacobian[j * m + k] = jacobian_[j][k];
      }
    });
    const bool has_homotopy = problem.has_rivals && !problem.has_fixed_openness;
    if (has_homotopy && search_.accepted.residual > problem.tol) homotopy_.run(max_iter);
    return search_.end();
  }

 private:
  static constexpr int kBroydenEvaluations = 20;  // at the start of each round
  static constexpr int kRound = 200;              // in which continuation either arrives or is seen to circle
  static constexpr int kEasyEvaluations = 8;      // a Jacobian learnt in no more is worth handing on
  static constexpr Real kFirstDamping = 3;
  static constexpr Real kAimedError = 0.3;  // of the linear model; the damping adapts to hold it
  static constexpr Real kLeastDampingChange = 0.25;
  static constexpr Real kMostDampingChange = 5;
  static constexpr Real kLeastDamping = 1e-3;  // after a rejected step, since no factor could raise 0
  static constexpr Real kCentreMemory = 16;    // accepted moves in the running mean

  enum Phase {
    kRestart,               // from the centre of the last path, which may have circled an unstable root
    kBroyden,               // undamped secant steps, all accepted
    kContinuation,          // damped steps, on the secant Jacobian
    kMeasuring,             // in odd rounds: a column of the Jacobian by differences,
    kMeasuredContinuation,  // and a damped step when all are known
  };

  RootSearch<Team> search_;
  Homotopy<Team> homotopy_;
  // What is known of the residual near the accepted move.
  Real jacobian_[kRoom][kRoom];
  Real damping_ = 0;
  int measured_ = 0;
  Real centre_[kRoom];

  ALWAYS_INLINE int leaders() const { return search_.leaders(); }

  ALWAYS_INLINE void try_a_move() {
    const int evaluations = search_.evaluations;
    const int m = leaders();
    // Under a fixed openness T does not depend on u, so the next move is the last best response.
    const bool alternates = search_.stage.problem.has_fixed_openness;
    const Phase phase = alternates ? kBroyden : phase_at(evaluations);
    Real change[kRoom];
    for (int j = 0; j < m; ++j) change[j] = search_.accepted.difference[j];
    if (!alternates) propose(phase, change);
    Trial<Team> trial;
    for (int j = 0; j < m; ++j)
      trial.u[j] = phase == kRestart ? centre_[j] : search_.accepted.u[j] + change[j];
    search_.evaluate(trial);

    Real model_error[kRoom];  // the new residual, less the one that the Jacobian predicted
    for (int j = 0; j < m; ++j) {
      model_error[j] = trial.difference[j] - search_.accepted.difference[j];
      for (int k = 0; k < m; ++k) model_error[j] -= jacobian_[j][k] * change[k];
    }
    const Real error = relative_error(phase, change, model_error);
    const bool was_predicted = error < 1 && phase != kMeasuring;
    const bool accepts = phase <= kBroyden || was_predicted || trial.residual <= search_.stage.problem.tol ||
                         !is_finite(trial.residual);  // which ends the search
    if (accepts) search_.accept(trial);
    search_.count();
    if (alternates) return;
    if (phase != kMeasuredContinuation) broyden_update(change, model_error);
    adapt(phase, error, accepts, evaluations % kRound);
  }

  Phase phase_at(int evaluations) const {
    const int round = evaluations / kRound;
    const int position = evaluations % kRound;
    if (position == 0 && round > 0) return kRestart;
    if (position < kBroydenEvaluations) return kBroyden;
    if (round % 2 == 0) return kContinuation;
    return measured_ < leaders() ? kMeasuring : kMeasuredContinuation;
  }

  // Replace `rhs` by (damping I - jacobian)⁻¹ rhs, and return that matrix's determinant.
  Real solve_damped(Real* rhs) const {
    Real matrix[kRoom][kRoom];
    for (int j = 0; j < leaders(); ++j) {
      for (int k = 0; k < leaders(); ++k) matrix[j][k] = (j == k ? damping_ : 0) - jacobian_[j][k];
    }
    return solve_in_place(matrix, rhs, leaders());
  }

  // Replace the residual in `change` by a step: no longer than twice that, or twice the unit of opinion.
  void propose(Phase phase, Real* change) const {
    const int m = leaders();
    if (phase == kMeasuring) {
      for (int j = 0; j < m; ++j) change[j] = j == measured_ ? search_.difference_step() : 0;
      return;
    }
    solve_damped(change);
    for (int j = 0; j < m; ++j) change[j] = is_finite(change[j]) ? change[j] : search_.accepted.difference[j];
    const Real longest = 2 * move_scale(max_norm(search_.accepted.difference, m));
    const Real length = max_norm(change, m);
    for (int j = 0; j < m && length > longest; ++j) change[j] *= longest / length;
  }

  // How badly the linear model predicted a step. From 1 on, a damped step is rejected.
  Real relative_error(Phase phase, const Real* change, const Real* model_error) const {
    const int m = leaders();
    if (phase < kMeasuring) return max_norm(model_error, m) / max_norm(search_.accepted.difference, m);
    // Where T is steep the residual is large where the move is nearly right, so the error is the move's.
    Real move_error[kRoom];
    for (int j = 0; j < m; ++j) move_error[j] = model_error[j];
    const bool is_with_the_flow = solve_damped(move_error) > 0;
    return is_with_the_flow ? max_norm(move_error, m) / max_norm(change, m) / 2 : Limits<Real>::huge;
  }

  // After a step along an axis, this rank-one update sets one column.
  void broyden_update(const Real* change, const Real* model_error) {
    Real size = 0;
    for (int k = 0; k < leaders(); ++k) size += change[k] * change[k];
    for (int j = 0; j < leaders() && size > 0; ++j) {
      for (int k = 0; k < leaders(); ++k) jacobian_[j][k] += model_error[j] * (change[k] / size);
    }
  }

  // The Jacobian if the response ignored the move. A step taken with it is plain alternation.
  void forget_jacobian() {
    for (int j = 0; j < leaders(); ++j) {
      for (int k = 0; k < leaders(); ++k) jacobian_[j][k] = j == k ? -1 : 0;
    }
  }

  void adapt(Phase phase, Real error, bool accepted, int position_in_round) {
    const bool is_undamped = phase <= kBroyden;
    if (is_undamped) {
      damping_ = 0;
    } else if (phase != kMeasuring) {
      damping_ *= clip(square_root(error / kAimedError), kLeastDampingChange, kMostDampingChange);
      if (phase == kMeasuredContinuation && !accepted) damping_ = maximum(damping_, kLeastDamping);
    }
    measured_ = accepted ? 0 : measured_ + (phase == kMeasuring);
    for (int j = 0; j < leaders() && accepted; ++j) {
      centre_[j] = is_undamped ? search_.accepted.u[j]
                               : centre_[j] + (search_.accepted.u[j] - centre_[j]) / kCentreMemory;
    }

    // Continuation begins with a fresh Jacobian and a short step, and a round with no damping.
    const bool begins_continuation = position_in_round == kBroydenEvaluations - 1;
    if (phase == kRestart || begins_continuation) forget_jacobian();
    if (begins_continuation) damping_ = kFirstDamping;
    if (position_in_round == kRound - 1) damping_ = 0;
  }
};

}  // namespace stackjax::TARGET
