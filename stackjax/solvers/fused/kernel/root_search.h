// Trials of moves under exact best responses, in one game. `RootSearch` in `root_finding.py` is its twin.
#pragma once

#include "leader_response.h"
#include "stopping.h"

namespace stackjax::TARGET {

template <class Team>
struct Trial {
  using Real = typename Team::Real;

  // On a GPU, `= {}` would copy a long array of zeros from global memory.
  ALWAYS_INLINE Trial() {
    for (int j = 0; j < kLeaderRoom<Team>; ++j) u[j] = difference[j] = 0;
  }

  Real u[kLeaderRoom<Team>];
  Real difference[kLeaderRoom<Team>];  // T(u) - u
  Real residual = Limits<Real>::huge;
  bool found = true;  // the leaders' best response
};

template <class Team>
class RootSearch {
  using Real = typename Team::Real;

 public:
  StageGame<Team>& stage;  // whose plan is that of the accepted trial
  Trial<Team> accepted;
  int evaluations = 0;
  Real passes = 0;

  RootSearch(Arena& arena, StageGame<Team>& stage)
      : stage(stage),
        leaders_(arena, stage),
        trial_plan_(stage.take_plan(arena)),
        accepted_y_(arena.take<Real>(stage.problem.followers())) {}

  ALWAYS_INLINE int leaders() const { return stage.problem.leaders(); }

  // From the stage game's guesses.
  void begin() {
    copy<Team>(accepted_y_, stage.dynamics.y, stage.problem.followers());
    accepted = Trial<Team>{};
    for (int j = 0; j < leaders(); ++j) accepted.u[j] = stage.dynamics.first_move(stage.plan)[j];
    evaluations = 0;
    passes = 0;
  }

  bool goes_on(int max_iter) const {
    return passes < kEnoughPasses && is_finite(accepted.residual) && evaluations < max_iter;
  }

  // Both exact responses to the nearest move within bounds.
  NEVER_INLINE void evaluate(Trial<Team>& trial) {
    const Problem<Team>& problem = stage.problem;
    Dynamics<Team>& dynamics = stage.dynamics;
    const int m = leaders();
    Real move[kLeaderRoom<Team>];
    for (Real& each : move) each = 0;
    for (int j = 0; j < m; ++j) move[j] = problem.within_bounds(j, trial.u[j]);
    dynamics.neighbour_difference(move, stage.followers.h);
    copy<Team>(dynamics.y, accepted_y_, problem.followers());
    stage.followers.respond(dynamics.y);
    dynamics.hold_openness();
    stage.preconditioner.update();

    const Real size = max_norm(move, m);
    copy<Team>(trial_plan_, stage.plan, dynamics.moves());
    trial.found = leaders_.respond(trial_plan_, Real(kInnerAccuracy) * target_residual(problem.tol, size));
    for (int j = 0; j < m; ++j) trial.difference[j] = dynamics.first_move(trial_plan_)[j] - trial.u[j];
    trial.residual = max_norm(trial.difference, m) / move_scale(size);
  }

  // Take the trial that was evaluated last.
  void accept(const Trial<Team>& trial) {
    accepted = trial;
    copy<Team>(stage.plan, trial_plan_, stage.dynamics.moves());
    copy<Team>(accepted_y_, stage.dynamics.y, stage.problem.followers());
  }

  // Call this after each trial, whether or not it was accepted.
  void count() {
    ++evaluations;
    passes = count_passes(stage.problem.tol, max_norm(accepted.u, leaders()), accepted.residual, passes);
  }

  // A step for differences, which neither round-off nor an iterative response's error can swamp.
  Real difference_step() const {
    const Real share = maximum(Limits<Real>::difference_step, 10 * stage.problem.tol);
    return share * move_scale(max_norm(accepted.u, leaders()));
  }

  // Leave the accepted trial in the stage game.
  NEVER_INLINE Outcome<Real> end() {
    Dynamics<Team>& dynamics = stage.dynamics;
    Team::each(1, [&](int) {
      for (int j = 0; j < leaders(); ++j) stage.u[j] = stage.problem.within_bounds(j, accepted.u[j]);
    });
    copy<Team>(dynamics.y, accepted_y_, stage.problem.followers());
    dynamics.neighbour_difference(stage.u, stage.followers.h);
    dynamics.hold_openness();
    dynamics.template roll_out<false>(stage.plan, dynamics.states, Ignore{});
    return {accepted.residual, Real(evaluations), accepted.found};
  }

 private:
  LeaderResponse<Team> leaders_;
  Real* const trial_plan_;
  Real* const accepted_y_;
};

}  // namespace stackjax::TARGET
