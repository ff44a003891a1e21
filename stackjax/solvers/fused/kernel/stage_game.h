// The game of one time step, with the candidate for its equilibrium. See `solvers/search/stage_game.py`.
//
// The followers best-respond to a move u with y(u), and the leaders to that with a plan whose first move is
// T(u). An equilibrium is a root of the fixed-point residual T(u) - u.
#pragma once

#include "follower_response.h"
#include "preconditioner.h"

namespace stackjax::TARGET {

template <class Team>
struct StageGame {
  using Real = typename Team::Real;
  using F = typename Team::F;

  Problem<Team> problem;
  Dynamics<Team> dynamics;  // which holds the opinions, and the candidate's openness
  FollowerResponse<Team> followers;
  Preconditioner<Team> preconditioner;
  F* const u;
  F* const plan;

  template <class Call>
  StageGame(Arena& arena, const Call& call, const NetworkOf<Team>& network)
      : problem(arena, call.games.parameters, call.sizes, network),
        dynamics(arena, problem),
        followers(arena, problem),
        preconditioner(dynamics),
        u(arena.take<F>(problem.leaders())),
        plan(take_plan(arena)) {}

  F* take_plan(Arena& arena) const { return arena.take<F>(dynamics.plan_room()); }

  void load(const Games<Real>& games, const Tile<Team>& tile, int step) {
    problem.load(games, tile, step);
    preconditioner.begin();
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
