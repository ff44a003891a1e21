// One game's equilibrium as a root of T(u) - u, with exact best responses. See `solvers/root_finding.py`.
//
// The search runs in rounds. Each opens with Broyden's method, and where that has not finished turns to
// pseudo-transient continuation: implicit Euler steps of length 1 / damping along du/dt = T(u) - u.
#pragma once

#include "leader_response.h"
#include "stopping.h"

namespace stackjax::TARGET {

template <class Team>
class RootFinding {
  using Real = typename Team::Real;
  static constexpr int kRoom = kLeaderRoom<Team>;

 public:
  RootFinding(Arena& arena, StageGame<Team>& stage)
      : stage_(stage),
        leaders_(arena, stage),
        trial_plan_(stage.take_plan(arena)),
        accepted_y_(arena.take<Real>(stage.problem.followers())) {}

  // From the stage game's guesses. `jacobian` is replaced by one for the next step to start with.
  NEVER_INLINE Outcome<Real> run(int max_iter, Real* jacobian) {
    const Problem<Team>& problem = stage_.problem;
    Dynamics<Team>& dynamics = stage_.dynamics;
    const int m = leaders();
    copy<Team>(accepted_y_, dynamics.y, problem.followers());
    accepted_ = Trial{};
    for (int j = 0; j < m; ++j) {
      accepted_.u[j] = centre_[j] = dynamics.first_move(stage_.plan)[j];
      for (int k = 0; k < m; ++k) jacobian_[j][k] = jacobian[j * m + k];
    }
    damping_ = 0;
    measured_ = 0;

    int evaluations = 0;
    Real passes = 0;
    while (passes < kEnoughPasses && is_finite(accepted_.residual) && evaluations < max_iter) {
      try_a_move(evaluations++);
      passes = count_passes(problem.tol, max_norm(accepted_.u, m), accepted_.residual, passes);
    }

    if (evaluations > kEasyEvaluations) forget_jacobian();
    Team::each(1, [&](int) {
      for (int j = 0; j < m; ++j) {
        stage_.u[j] = problem.within_bounds(j, accepted_.u[j]);
        for (int k = 0; k < m; ++k) jacobian[j * m + k] = jacobian_[j][k];
      }
    });
    copy<Team>(dynamics.y, accepted_y_, problem.followers());
    dynamics.neighbour_difference(stage_.u, stage_.followers.h);
    dynamics.hold_openness();
    dynamics.template roll_out<false>(stage_.plan, dynamics.states, Ignore{});
    return {accepted_.residual, Real(evaluations)};
  }

 private:
  static constexpr int kBroydenEvaluations = 20;  // at the start of each round
  static constexpr int kRound = 200;              // in which continuation either arrives or is seen to circle
  static constexpr int kEasyEvaluations = 8;      // a Jacobian learnt in no more is worth handing on
  static constexpr Real kInnerAccuracy = 0.05;    // of the residual aimed at, in the leaders' response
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

  struct Trial {
    Real u[kRoom] = {};
    Real difference[kRoom] = {};  // T(u) - u
    Real residual = Limits<Real>::huge;
  };

  StageGame<Team>& stage_;  // whose plan is that of the accepted trial
  LeaderResponse<Team> leaders_;
  Real* const trial_plan_;
  Real* const accepted_y_;
  Trial accepted_;
  // What is known of the residual near the accepted move.
  Real jacobian_[kRoom][kRoom];
  Real damping_ = 0;
  int measured_ = 0;
  Real centre_[kRoom];

  ALWAYS_INLINE int leaders() const { return stage_.problem.leaders(); }

  void try_a_move(int evaluations) {
    const int m = leaders();
    // Under a fixed openness T does not depend on u, so the next move is the last best response.
    const bool alternates = stage_.problem.has_fixed_openness;
    const Phase phase = alternates ? kBroyden : phase_at(evaluations);
    Real change[kRoom];
    for (int j = 0; j < m; ++j) change[j] = accepted_.difference[j];
    if (!alternates) propose(phase, change);
    Trial trial;
    for (int j = 0; j < m; ++j) trial.u[j] = phase == kRestart ? centre_[j] : accepted_.u[j] + change[j];
    evaluate(trial);

    Real model_error[kRoom];  // the new residual, less the one that the Jacobian predicted
    for (int j = 0; j < m; ++j) {
      model_error[j] = trial.difference[j] - accepted_.difference[j];
      for (int k = 0; k < m; ++k) model_error[j] -= jacobian_[j][k] * change[k];
    }
    const Real error = relative_error(phase, change, model_error);
    const bool was_predicted = error < 1 && phase != kMeasuring;
    const bool accepts = phase <= kBroyden || was_predicted || trial.residual <= stage_.problem.tol ||
                         !is_finite(trial.residual);  // which ends the search, so that JAX takes the game
    if (accepts) {
      accepted_ = trial;
      copy<Team>(stage_.plan, trial_plan_, stage_.dynamics.moves());
      copy<Team>(accepted_y_, stage_.dynamics.y, stage_.problem.followers());
    }
    if (alternates) return;
    if (phase != kMeasuredContinuation) broyden_update(change, model_error);
    adapt(phase, error, accepts, evaluations % kRound);
  }

  // Both exact responses to the nearest move within bounds. The residual is NaN if one was not found.
  void evaluate(Trial& trial) {
    const Problem<Team>& problem = stage_.problem;
    Dynamics<Team>& dynamics = stage_.dynamics;
    const int m = leaders();
    Real move[kRoom] = {};
    for (int j = 0; j < m; ++j) move[j] = problem.within_bounds(j, trial.u[j]);
    dynamics.neighbour_difference(move, stage_.followers.h);
    copy<Team>(dynamics.y, accepted_y_, problem.followers());
    stage_.followers.respond(dynamics.y);
    dynamics.hold_openness();
    stage_.preconditioner.update();

    const Real size = max_norm(move, m);
    copy<Team>(trial_plan_, stage_.plan, dynamics.moves());
    const bool found = leaders_.respond(trial_plan_, kInnerAccuracy * target_residual(problem.tol, size));
    for (int j = 0; j < m; ++j) trial.difference[j] = dynamics.first_move(trial_plan_)[j] - trial.u[j];
    trial.residual = found ? max_norm(trial.difference, m) / move_scale(size) : Real(not_a_number());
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
      const Real step = maximum(Limits<Real>::difference_step, 10 * stage_.problem.tol);
      for (int j = 0; j < m; ++j)
        change[j] = j == measured_ ? step * move_scale(max_norm(accepted_.u, m)) : 0;
      return;
    }
    solve_damped(change);
    for (int j = 0; j < m; ++j) change[j] = is_finite(change[j]) ? change[j] : accepted_.difference[j];
    const Real longest = 2 * move_scale(max_norm(accepted_.difference, m));
    const Real length = max_norm(change, m);
    for (int j = 0; j < m && length > longest; ++j) change[j] *= longest / length;
  }

  // How badly the linear model predicted a step. From 1 on, a damped step is rejected.
  Real relative_error(Phase phase, const Real* change, const Real* model_error) const {
    const int m = leaders();
    if (phase < kMeasuring) return max_norm(model_error, m) / max_norm(accepted_.difference, m);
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
      centre_[j] = is_undamped ? accepted_.u[j] : centre_[j] + (accepted_.u[j] - centre_[j]) / kCentreMemory;
    }

    // Continuation begins with a fresh Jacobian and a short step, and a round with no damping.
    const bool begins_continuation = position_in_round == kBroydenEvaluations - 1;
    if (phase == kRestart || begins_continuation) forget_jacobian();
    if (begins_continuation) damping_ = kFirstDamping;
    if (position_in_round == kRound - 1) damping_ = 0;
  }
};

}  // namespace stackjax::TARGET
