// A game that is one QP: its openness and its ties are fixed, and the leaders plan to the end. Their first
// plan is then what they play. See `solvers/search/one_qp.py`.
//
// Each round minimises afresh from a gradient that a sweep gives, and so is a step of iterative refinement.
#pragma once

#include "leader_response.h"
#include "stopping.h"

namespace stackjax::TARGET {

// `Team` takes one game at a time.
template <class Team>
class OneQp {
  using Real = typename Team::Real;

 public:
  OneQp(Arena& arena, const SearchCall<Real>& call, StageGame<Team>& stage)
      : call_(call),
        stage_(stage),
        leaders_(arena, stage),
        gradient_(stage.take_plan(arena)),
        before_(stage.take_plan(arena)) {}

  NEVER_INLINE void run(Index game) {
    const Problem<Team>& problem = stage_.problem;
    Dynamics<Team>& dynamics = stage_.dynamics;
    Real* const plan = stage_.plan;
    stage_.load_one_qp(call_.games, Tile<Team>(&game, 1));
    dynamics.hold_openness();
    stage_.preconditioner.update();
    dynamics.each_move([&](int k, int j) { plan[k] = problem.within_bounds(j, 0); });

    Real target = problem.tol;
    Real passes = 0;
    Real residual = 0;
    int rounds = 0;
    bool found = true;
    while (passes < kEnoughPasses && is_finite(residual) &&
           (rounds == 0 || rounds < *call_.max_iter.of(game))) {
      copy<Team>(before_, plan, dynamics.moves());
      found = leaders_.respond(plan, Real(kInnerAccuracy) * target, rounds == 0);
      dynamics.gradient(plan, gradient_);
      residual = store_residuals(game, ++rounds > 1);
      const Real size = largest_of<Team>(dynamics.moves(), [&](int k) { return absolute(plan[k]); });
      target = minimum(problem.tol, target_residual(problem.tol, size));
      passes = count_passes(problem.tol, size, residual, passes);
    }
    store(game, rounds, found);
  }

 private:
  const SearchCall<Real>& call_;
  StageGame<Team>& stage_;
  LeaderResponse<Team> leaders_;
  Real* const gradient_;
  Real* const before_;

  // The gradient bounds every move's error. Where H is ill-conditioned that bound stays loose, and a move's
  // last correction shows its error. Returns the largest residual.
  Real store_residuals(Index game, bool was_corrected) const {
    const Real* const plan = stage_.plan;
    const int m = stage_.problem.leaders();
    const int n = stage_.dynamics.steps;
    const Real bound = stage_.preconditioner.error_bound(
        [&](int k, int j) { return stage_.projected(gradient_, k, j); }, true);
    Real* const residuals = call_.residual.of(game);
    return largest_of<Team>(n, [&](int t) {
      Real correction = 0;
      for (int k = t * m; k < (t + 1) * m; ++k)
        correction = maximum(correction, absolute(plan[k] - before_[k]));
      const Real error = was_corrected && is_finite(bound) ? minimum(bound, correction) : bound;
      return residuals[n - 1 - t] = error / move_scale(max_norm(plan + t * m, m));
    });
  }

  // Each step's cost-to-go is a tail of one sum.
  void store(Index game, int rounds, bool found) const {
    const Problem<Team>& problem = stage_.problem;
    const Dynamics<Team>& dynamics = stage_.dynamics;
    const int N = problem.followers();
    const int m = problem.leaders();
    const int n = dynamics.steps;
    Real cost = Team::total(problem.part_of_cost(true, dynamics.states));
    for (int t = 0; t < n; ++t) {
      const Index step = n - 1 - t;
      const Real* const before = step > 0 ? dynamics.row(dynamics.states, t + 1) : dynamics.x;
      cost += Team::total(problem.part_of_cost(false, before)) + problem.effort(stage_.plan + t * m);
      copy<Team>(call_.path.x.of(game) + step * N, dynamics.row(dynamics.states, t), N);
      copy<Team>(call_.path.y.of(game) + step * N, dynamics.y, N);
      copy<Team>(call_.path.u.of(game) + step * m, stage_.plan + t * m, m);
      Team::each(1, [&](int) {
        call_.path.cost_to_go.of(game)[step] = cost;
        call_.iterations.of(game)[step] = step == 0 ? rounds : 0;
        call_.found.of(game)[step] = found;
      });
    }
    fill<Team>(call_.recent_plans.of(game), int(call_.recent_plans.length), Real(0));
  }
};

}  // namespace stackjax::TARGET
