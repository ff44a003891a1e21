// The game of one time step, with the candidate for its equilibrium. See `solvers/search/stage_game.py`.
//
// The followers best-respond to a move u with y(u), and the leaders to that with a plan whose first move is
// T(u). An equilibrium is a root of the fixed-point residual T(u) - u.
#pragma once

#include "follower_response.h"
#include "preconditioner.h"

namespace stackjax::TARGET {

// A warp, and games on lanes, precondition by blocks alone.
template <class Team>
struct NoCondensedHessian {
  ALWAYS_INLINE NoCondensedHessian(Arena&, const Dynamics<Team>&) {}
  ALWAYS_INLINE bool is_used() const { return false; }
  ALWAYS_INLINE bool is_exact() const { return false; }
  ALWAYS_INLINE void condense() {}
  ALWAYS_INLINE void factorise(const void*) {}
  ALWAYS_INLINE void solve(const void*, void*) const {}
};

template <class Team>
struct StageGame {
  using Real = typename Team::Real;
  using F = typename Team::F;

  Problem<Team> problem;
  Dynamics<Team> dynamics;  // which holds the opinions, and the candidate's openness
  FollowerResponse<Team> followers;
  Preconditioner<Team> preconditioner;
  mutable typename Team::template Condensed<Team> condensed;
  F* const u;
  F* const plan;

  template <class Call>
  StageGame(Arena& arena, const Call& call, const NetworkOf<Team>& network)
      : problem(arena, call.games.parameters, call.sizes, network),
        dynamics(arena, problem),
        followers(arena, problem),
        preconditioner(arena, dynamics),
        condensed(arena, dynamics),
        u(arena.take<F>(problem.leaders())),
        plan(take_plan(arena)) {}

  F* take_plan(Arena& arena) const { return arena.take<F>(dynamics.plan_room()); }

  void load(const Games<Real>& games, const Tile<Team>& tile, int step) {
    problem.load(games, tile, step);
    preconditioner.begin();
  }

  // The first step of a game that is one QP. Its last opinions are wanted even if they cost nothing.
  void load_one_qp(const Games<Real>& games, const Tile<Team>& tile) {
    load(games, tile, 0);
    problem.has_terminal_cost = true;
    copy<Team>(dynamics.x, problem.x0, problem.followers());
    tile.load_or_zero(dynamics.y, games.parameters.openness, 0, problem.followers());
    dynamics.begin_step(problem.sizes.stages);
    if (condensed.is_used()) condensed.condense();
  }

  // Entry k, which is leader j's, of the plan's gradient; or 0 if that presses on a bound.
  ALWAYS_INLINE F projected(const F* gradient, int k, int j) const {
    if (!problem.has_bounds) return gradient[k];
    const auto presses_low = plan[k] <= problem.low[j] && gradient[k] > F(0);
    const auto presses_high = plan[k] >= problem.high[j] && gradient[k] < F(0);
    return where(presses_low || presses_high, F(0), gradient[k]);
  }
};

// The stages in the plan of this step. A traced number could be anything.
template <class Call>
ALWAYS_INLINE int stages_at(const Call& call, Index game, int step) {
  const int given = call.games.steps.of(game)[step];
  return given < 1 ? 1 : given > call.sizes.stages ? call.sizes.stages : given;
}

// How a search ended. The equilibrium itself is left in the stage game.
template <class F>
struct Outcome {
  F residual;  // bounds |T(u) - u|∞ / move_scale
  F iterations;
  bool found = true;  // the leaders' best response, in a search that needs it exactly
};

}  // namespace stackjax::TARGET
