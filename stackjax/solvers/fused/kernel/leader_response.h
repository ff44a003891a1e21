// The leaders' exact best response in one game: a strictly convex quadratic in their plan, over a box.
//
// This is block principal pivoting, as in `numerics/active_set.py`: guess which bounds hold, minimise over
// the other moves, and change every wrong guess. When that stops helping, only the last wrong guess changes.
#pragma once

#include "conjugate_gradients.h"

namespace stackjax::TARGET {

template <class Team>
class LeaderResponse {
  using Real = typename Team::Real;

 public:
  LeaderResponse(Arena& arena, const StageGame<Team>& stage)
      : stage_(stage), solver_(arena, stage), gradient_(stage.take_plan(arena)) {}

  // Replace the guess `plan` by the best one, to within `error`. Returns whether it was found. A caller who
  // will check the result can have it trust a condensed Hessian that leaves nothing out.
  NEVER_INLINE bool respond(Real* plan, Real error, bool trusts = false) {
    trusts = trusts && stage_.condensed.is_exact();
    const Problem<Team>& problem = stage_.problem;
    const Dynamics<Team>& dynamics = stage_.dynamics;
    Real* const side = solver_.side;
    dynamics.each_move([&](int k, int j) {
      side[k] = !problem.has_bounds ? 0 : plan[k] <= problem.low[j] ? -1 : plan[k] >= problem.high[j] ? 1 : 0;
    });

    const int moves = dynamics.moves();
    Real fewest_wrong = Real(moves + 1);
    int patience = kPatience;
    for (int pivots = 0; pivots < 20 * moves + 100; ++pivots) {
      trusts = trusts && patience > 0;  // since round-off could make the guesses circle
      dynamics.each_move([&](int k, int j) {
        if (side[k] != 0) plan[k] = side[k] < 0 ? problem.low[j] : problem.high[j];
      });
      const bool is_minimised = minimise_on_face(plan, error, trusts);
      if (!is_minimised || !problem.has_bounds) return is_minimised;
      dynamics.gradient(plan, gradient_);

      const Real size = largest_of<Team>(moves, [&](int k) { return absolute(plan[k]); });
      const Real slack = error + 8 * Limits<Real>::eps * size;
      auto right_side = [&](int k) -> Real {
        const int j = k % problem.leaders();
        if (side[k] == 0)
          return plan[k] < problem.low[j] - slack ? -1 : plan[k] > problem.high[j] + slack ? 1 : 0;
        return side[k] * gradient_[k] > 0 && problem.low[j] < problem.high[j] ? 0 : side[k];
      };
      const Real wrong = sum_of<Team>(moves, [&](int k) { return Real(right_side(k) != side[k]); });
      if (wrong == 0) {
        dynamics.each_move([&](int k, int j) { plan[k] = problem.within_bounds(j, plan[k]); });
        return true;
      }
      patience = wrong < fewest_wrong ? kPatience : patience - 1;
      fewest_wrong = minimum(fewest_wrong, wrong);
      const Real last_wrong =
          largest_of<Team>(moves, [&](int k) { return Real(right_side(k) != side[k] ? k : -1); });
      Team::each(moves, [&](int k) {
        if (patience > 0 || Real(k) == last_wrong) side[k] = right_side(k);
      });
    }
    return false;
  }

 private:
  static constexpr int kPatience = 5;  // block pivots that may fail to help, before single ones take over

  const StageGame<Team>& stage_;
  ConjugateGradients<Team> solver_;
  Real* const gradient_;

  bool minimise_on_face(Real* plan, Real error, bool trusts) {
    stage_.dynamics.template gradient<typename Team::HotProduct>(plan, gradient_);
    Team::each(stage_.dynamics.moves(), [&](int k) { solver_.residual[k] = -gradient_[k]; });
    const Dynamics<Team>& dynamics = stage_.dynamics;
    if (trusts) {
      Team::each(dynamics.moves(),
                 [&](int k) { solver_.residual[k] = solver_.if_free(k, solver_.residual[k]); });
      stage_.condensed.factorise(solver_.side);
      stage_.condensed.solve(solver_.residual, gradient_);
      Team::each(dynamics.moves(), [&](int k) { plan[k] += gradient_[k]; });
      return true;
    }
    auto times = [&](const Real* direction, Real* image) {
      dynamics.template hessian_times<typename Team::HotProduct>(direction, dynamics.states, image);
    };
    if (solver_.add_solution(plan, error * stage_.preconditioner.least_R, times, [](Real) {})) return true;
    // An overflow stops the solver before it changes the plan, which must not pass for a number.
    const Real left = sum_of<Team>(dynamics.moves(), [&](int k) { return solver_.residual[k]; });
    if (!is_finite(left)) fill<Team>(plan, dynamics.moves(), Real(not_a_number()));
    return false;
  }
};

}  // namespace stackjax::TARGET
