// The joint search: the openness and the whole plan improve together. See `solvers/search/joint_search.py`.
//
// An iteration takes the followers' response to the plan's first move, sweeps once forwards and back for the
// plan's gradient, and takes a preconditioned gradient step under Anderson's acceleration. It ends when the
// gradient proves the first move to be within the tolerance of the leaders' best response, or gives up.
#pragma once

#include "anderson.h"
#include "stage_game.h"
#include "stopping.h"

namespace stackjax::TARGET {

template <class Team>
class JointSearch {
  using Real = typename Team::Real;
  using F = typename Team::F;
  using Mask = typename Team::Mask;

 public:
  JointSearch(Arena& arena, StageGame<Team>& stage)
      : stage_(stage),
        anderson_(arena, stage.dynamics.plan_room()),
        gradient_(stage.take_plan(arena)),
        step_(stage.take_plan(arena)),
        better_(stage.take_plan(arena)) {}

  // From the stage game's guesses at the plan and the openness. A lane that has finished repeats its last
  // sweep bit for bit, so no game depends on its neighbours.
  NEVER_INLINE Outcome<F> run(F max_iter) {
    const Problem<Team>& problem = stage_.problem;
    Dynamics<Team>& dynamics = stage_.dynamics;
    F* const plan = stage_.plan;
    const F* const u = dynamics.first_move(plan);
    dynamics.each_move([&](int k, int j) { plan[k] = problem.within_bounds(j, plan[k]); });

    Outcome<F> outcome = {0, 0};
    F passes = 0;
    Mask active = F(0) == F(0);
    for (int sweep = 0; any(active); ++sweep) {
      if (sweep > 0) improve(sweep - 1, active);
      dynamics.neighbour_difference(u, stage_.followers.h);
      const Mask is_exact = stage_.followers.approach(dynamics.y, active);
      if (sweep == 0 || !problem.has_fixed_openness) {
        dynamics.hold_openness();
        stage_.preconditioner.update();
      }
      dynamics.template gradient<typename Team::HotProduct>(plan, gradient_);

      const F bound =
          stage_.preconditioner.error_bound([&](int k, int j) { return stage_.projected(gradient_, k, j); });
      const F size = max_norm(u, problem.leaders());
      const F residual = where(is_exact, bound / move_scale(size), F(Limits<Real>::huge));
      passes = count_passes(problem.tol, size, residual, passes);
      outcome.residual = where(active, residual, outcome.residual);
      outcome.iterations += where(active, F(1), F(0));
      const Mask has_sweeps_left = outcome.iterations < minimum(F(kMostSweeps), max_iter);
      active = active && passes < F(kEnoughPasses) && is_finite(bound) && has_sweeps_left;
    }
    copy<Team>(stage_.u, u, problem.leaders());
    return outcome;
  }

 private:
  static constexpr int kMostSweeps = 39;  // a higher cap can reach another equilibrium than JAX does

  StageGame<Team>& stage_;
  Anderson<Team> anderson_;
  F* const gradient_;
  F* const step_;
  F* const better_;

  NEVER_INLINE void improve(int count, Mask active) {
    const Problem<Team>& problem = stage_.problem;
    const Dynamics<Team>& dynamics = stage_.dynamics;
    const Preconditioner<Team>& preconditioner = stage_.preconditioner;
    F* const plan = stage_.plan;
    // Only a diagonal step can be clipped.
    auto unclipped = [&](int k, int j) {
      return plan[k] - preconditioner.divide_by_diagonal(gradient_, k, j);
    };
    dynamics.each_move([&](int k, int j) {
      step_[k] = problem.has_bounds ? problem.within_bounds(j, unclipped(k, j)) - plan[k]
                                    : -preconditioner.divide(gradient_, k, j);
    });
    anderson_.extrapolate(plan, step_, dynamics.moves(), count, better_);
    dynamics.each_move([&](int k, int j) {
      F move = better_[k];
      if (problem.has_bounds) {  // exactly on the bounds that hold, or their gradient would count
        const F plain = unclipped(k, j);
        move =
            problem.within_bounds(j, where(plain <= problem.low[j] || plain >= problem.high[j], plain, move));
      }
      plan[k] = where(active, move, plan[k]);
    });
  }
};

}  // namespace stackjax::TARGET
