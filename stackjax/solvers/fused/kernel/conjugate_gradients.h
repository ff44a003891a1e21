// Linear systems in the Hessian H of the leaders' cost, by preconditioned conjugate gradients on sweeps.
#pragma once

#include "stage_game.h"

namespace stackjax::TARGET {

template <class Team>
class ConjugateGradients {
  using Real = typename Team::Real;
  using F = typename Team::F;
  using Mask = typename Team::Mask;

 public:
  F* const side;      // for each entry of a plan: -1 or 1 if it is held at its low or high bound, and else 0
  F* const residual;  // the caller writes the right-hand side here

  ConjugateGradients(Arena& arena, const StageGame<Team>& stage)
      : side(stage.take_plan(arena)),
        residual(stage.take_plan(arena)),
        stage_(stage),
        direction_(stage.take_plan(arena)),
        image_(stage.take_plan(arena)) {}

  ALWAYS_INLINE F if_free(int k, F value) const { return where(side[k] == F(0), value, F(0)); }

  // Add H⁻¹ residual to the free entries of `solution`, until the residual's length is within `tolerance`.
  // Each lane stops by itself. Returns whether it got there.
  //
  // times(direction, image) multiplies by H. Then `advance` is told how much of that direction is taken, so
  // that the caller can follow whatever else is linear in the solution.
  template <class Times, class Advance>
  NEVER_INLINE Mask add_solution(F* solution, F tolerance, Times times, Advance advance) {
    const Dynamics<Team>& dynamics = stage_.dynamics;
    const int moves = dynamics.moves();
    const F largest = largest_of<Team>(moves, [&](int k) { return absolute(if_free(k, residual[k])); });
    const F scale = maximum(largest, F(Limits<Real>::tiny));  // keeps the squares in range
    const F goal = maximum(F(4 * Limits<Real>::eps), tolerance / scale);
    Team::each(moves, [&](int k) {
      residual[k] = if_free(k, residual[k]) / scale;
      direction_[k] = 0;
    });

    F squares = inner(residual, residual);
    if (stage_.condensed.is_used() && any(squares > goal * goal)) stage_.condensed.factorise(side);
    F last_energy = 1;
    const int most_steps = 10 * moves + 100;  // far more than exact arithmetic would need
    for (int step = 0; step < most_steps && any(squares > goal * goal); ++step) {
      const Mask active = squares > goal * goal;
      if (stage_.condensed.is_used()) {
        stage_.condensed.solve(residual, image_);
      } else {
        dynamics.each_move(
            [&](int k, int j) { image_[k] = if_free(k, stage_.preconditioner.divide(residual, k, j)); });
      }
      const F energy = inner(residual, image_);
      const F momentum = energy / last_energy;
      Team::each(moves,
                 [&](int k) { direction_[k] = where(active, image_[k] + momentum * direction_[k], F(0)); });
      times(direction_, image_);
      const F length = where(active, energy / inner(direction_, image_), F(0));
      Team::each(moves, [&](int k) {
        solution[k] += scale * length * direction_[k];
        residual[k] -= length * if_free(k, image_[k]);
      });
      advance(scale * length);
      last_energy = energy;
      squares = inner(residual, residual);
    }
    return squares <= goal * goal;
  }

 private:
  const StageGame<Team>& stage_;
  F* const direction_;
  F* const image_;

  F inner(const F* a, const F* b) const {
    return sum_of<Team>(stage_.dynamics.moves(), [&](int k) { return a[k] * b[k]; });
  }
};

}  // namespace stackjax::TARGET
