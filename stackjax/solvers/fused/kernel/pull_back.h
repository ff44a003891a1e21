// The first reverse derivative of games that are already solved. `solvers/derivatives.py` is its
// definition.
//
// A bar marks a cotangent. The steps are taken from the last to the first, and each has these equations:
//
//   h = W [x; v0 + u] - anchor,    y = Y(h),    u = T(y, x),    x+ = x0 + h y,    cost-to-go = J(z, y, x).
//
// T is the first move of the best plan z, at which the gradient g of the leaders' potential is 0 in the moves
// that no bound holds. So T changes by -Pᵀ dg, where P holds the m columns of H⁻¹ that belong to the first
// move. A step therefore takes three things:
//
// 1. For each column, conjugate gradients, whose tangent sweeps also give that move's gradient in y.
// 2. An m x m system for λ, the cotangent of T, since u feeds back on itself through y.
// 3. If a parameter of the trajectory is wanted, one more tangent sweep along d = P λ. The cotangent of a
//    parameter θ is then J̄ ∂J/∂θ - ∂(dᵀg)/∂θ, and both come from the Lagrangian J + Σ pᵀ(x0 + h y - x+).
//
// A *seed* is one cotangent of the whole path. Part 1 is most of the work, and serves all of a call's seeds.
//
// Rivals' mean cost is not stationary in z, so its own gradient gets one more column, with the weight J̄.
//
// A game that is one QP has one step, whose whole plan is played. One more backward sweep gives the costates
// q of the path's cotangents, and with them the plan's cotangent z̄. Then d = H⁻¹ z̄, and q stands for J̄ p.
#pragma once

#include "conjugate_gradients.h"
#include "cotangents.h"

namespace stackjax::TARGET {

template <class Team>
class PullBack {
  using Real = typename Team::Real;
  using F = typename Team::F;
  using Mask = typename Team::Mask;
  static constexpr int kRoom = kLeaderRoom<Team>;

 public:
  PullBack(Arena& arena, const PullBackCall<Real>& call, const NetworkOf<Team>& network)
      : call_(call),
        stage_(arena, call, network),
        problem_(stage_.problem),
        dynamics_(stage_.dynamics),
        bar_(arena, call),
        tangent_(wants_trajectory_terms() ? Dynamics<Team>::take_trajectory(arena, problem_)
                                          : dynamics_.states),
        solver_(arena, stage_),
        differences_(Dynamics<Team>::take_trajectory(arena, problem_)),
        costates_(Dynamics<Team>::take_trajectory(arena, problem_)),
        rivals_costates_(problem_.has_rivals ? Dynamics<Team>::take_trajectory(arena, problem_) : nullptr),
        path_costates_(is_one_qp() ? Dynamics<Team>::take_trajectory(arena, problem_) : nullptr),
        columns_(arena.take<F>(most_columns() * dynamics_.plan_room())),
        effects_(arena.take<F>((most_columns() + 1) * effects_length())),
        gradient_(stage_.take_plan(arena)),
        rhs_(stage_.take_plan(arena)),
        direction_(stage_.take_plan(arena)),
        image_(stage_.take_plan(arena)),
        cost_slope_(arena.take<F>(problem_.followers())),
        y_bar_(arena.take<F>(problem_.followers())),
        h_bar_(arena.take<F>(problem_.followers())) {}

  NEVER_INLINE void run(const Tile<Team>& tile) {
    if constexpr (Team::kHasExtras && Team::kLanes == 1) {
      if (is_one_qp()) return run_one_qp(tile);
    }
    const int N = problem_.followers();
    stage_.load(call_.games, tile, 0);
    stage_.problem.has_terminal_cost |= call_.cotangents.S.is_present();
    auto for_each_seed = [&](auto body) {
      for (int seed = 0; seed < call_.sizes.seeds; ++seed) {
        bar_.choose(seed);
        body(Index(seed) * call_.sizes.horizon);
      }
    };
    for_each_seed([&](Index) { bar_.clear(); });
    dynamics_.steps = 0;
    solved_ = F(0) == F(0);

    for (int step = call_.sizes.horizon - 1; step >= 0; --step) {
      const int later_stages = dynamics_.steps;
      load_step(tile, step);
      linearise();
      for (int j = 0; j < problem_.leaders(); ++j) find_column_of_first_move(j, later_stages);
      columns_used_ = problem_.leaders();
      Mask reads_cost = F(0) != F(0);
      for_each_seed([&](Index start) {
        reads_cost = reads_cost || tile.number(call_.path_cotangents.cost_to_go, start + step) != F(0);
      });
      linearise_cost(reads_cost);
      for_each_seed([&](Index start) {
        solve_for_move_cotangent(tile, start + step);
        pass_back_through_step(tile.first_game());
      });
    }

    for_each_seed([&](Index) {
      Team::each(N, [&](int i) { bar_.x0[i] += bar_.x[i]; });
      bar_.store(tile, solved_);
    });
  }

 private:
  const PullBackCall<Real>& call_;
  StageGame<Team> stage_;
  const Problem<Team>& problem_;
  Dynamics<Team>& dynamics_;
  Cotangents<Team> bar_;
  F* const tangent_;  // in place of the plan's own trajectory, unless that is read again
  ConjugateGradients<Team> solver_;
  // Along the best plan, a row for each stage: h, p, and the costates of the rivals' linear term.
  F* const differences_;
  F* const costates_;
  F* const rivals_costates_;
  F* const path_costates_;
  F* const columns_;
  F* const effects_;  // of each column, and last of one direction of conjugate gradients
  F* const gradient_;
  F* const rhs_;
  F* const direction_;
  F* const image_;
  F* const cost_slope_;  // ∂J/∂y, with the plan held
  F* const y_bar_;
  F* const h_bar_;
  F cost_bar_ = 0;
  F weights_[kRoom + 1];  // of the columns: λ, and then that of the rivals' cost
  F rivals_column_scale_ = 0;
  int columns_used_ = 0;
  Mask solved_;

  ALWAYS_INLINE bool is_one_qp() const { return Team::kHasExtras && call_.games.one_qp.is_present(); }
  ALWAYS_INLINE int most_columns() const { return problem_.leaders() + 1; }
  ALWAYS_INLINE F* column(int j) const { return columns_ + j * dynamics_.plan_room(); }
  // The effects of a direction d are linear in it: -∂(dᵀg)/∂y, and the change along it of the first costate.
  ALWAYS_INLINE Index effects_length() const { return Index(2) * problem_.followers(); }
  ALWAYS_INLINE F* effects(int j) const { return effects_ + j * effects_length(); }
  ALWAYS_INLINE F* openness_slope(int j) const { return effects(j); }
  ALWAYS_INLINE F* first_costate(int j) const { return effects(j) + problem_.followers(); }
  ALWAYS_INLINE F& at(F* trajectory, int t, int i) const { return dynamics_.row(trajectory, t)[i]; }
  // False only for the one move of a last step without a terminal cost.
  ALWAYS_INLINE bool has_costates() const { return dynamics_.steps > dynamics_.last_stage(); }

  // The openness and the cost-to-go are plain functions of the game and the path, which JAX differentiates.
  NEVER_INLINE void run_one_qp(const Tile<Team>& tile) {
    const int N = problem_.followers();
    const int m = problem_.leaders();
    const int n = call_.sizes.horizon;
    stage_.load_one_qp(call_.games, tile);
    for (int t = 0; t < n; ++t) tile.load(stage_.plan + t * m, call_.path.u, Index(n - 1 - t) * m, m);
    linearise();
    F* const moves_bar = column(0);
    F* const plan_bar = column(1);
    for (int seed = 0; seed < call_.sizes.seeds; ++seed) {
      bar_.choose(seed);
      bar_.clear();
      for (int t = 0; t < n; ++t) {
        const Index step = Index(seed) * n + n - 1 - t;
        tile.load_or_zero(dynamics_.row(tangent_, t), call_.path_cotangents.x, step * N, N);
        tile.load_or_zero(moves_bar + t * m, call_.path_cotangents.u, step * m, m);
      }
      dynamics_.pull_back(
          tangent_, plan_bar,
          [q = path_costates_, row = Index(N + m)](int t, int i, F costate) { (q + t * row)[i] = costate; });
      Team::each(dynamics_.moves(), [&](int k) {
        solver_.residual[k] = plan_bar[k] + moves_bar[k];
        direction_[k] = 0;
      });
      const F size = largest_of<Team>(
          dynamics_.moves(), [&](int k) { return absolute(solver_.if_free(k, solver_.residual[k])); });
      solved_ = solver_.add_solution(
          direction_, problem_.tol * size,
          [&](const F* direction, F* image) { dynamics_.hessian_times(direction, tangent_, image); },
          [](F) {});
      pass_back_through_plan(tile.first_game(), moves_bar, plan_bar);
      bar_.store(tile, solved_);
    }
  }

  NEVER_INLINE void pass_back_through_plan(Index game, const F* moves_bar, const F* plan_bar) {
    const int N = problem_.followers();
    const Index row = problem_.agents();
    F* const y_bar = bar_.openness;
    F* const net_costates = path_costates_;
    dynamics_.hessian_times(
        direction_, tangent_, image_,
        [=, costates = costates_](int t, int i, F heard) { y_bar[i] -= (costates + t * row)[i] * heard; },
        [=, differences = differences_](int t, int i, F change) {
          const F net = (net_costates + t * row)[i] -= change;
          y_bar[i] += net * (differences + t * row)[i];
        });
    const F* const z = stage_.plan;
    add_over_stages(bar_.R, [&](int k, int) { return -z[k] * direction_[k]; });
    if (wants_trajectory_terms()) {
      Team::each(dynamics_.moves(), [&](int k) { rhs_[k] = plan_bar[k] - image_[k]; });
      add_trajectory_terms(game, net_costates, [=](int k, int) { return moves_bar[k]; });
      Team::each(N, [&](int i) { h_bar_[i] = dynamics_.y[i] * at(net_costates, dynamics_.steps - 1, i); });
      multiply_once(problem_.audience(), h_bar_, [&](int i, F sum) { bar_.x0[i] += sum; });
    }
    if (!problem_.has_rivals) return;
    roll_out_rivals_part(direction_,
                         [&](int t, int i, F heard) { y_bar[i] += at(rivals_costates_, t, i) * heard; });
  }

  NEVER_INLINE void load_step(const Tile<Team>& tile, Index step) {
    const int N = problem_.followers();
    const int m = problem_.leaders();
    step > 0 ? tile.load(dynamics_.x, call_.path.x, (step - 1) * N, N)
             : copy<Team>(dynamics_.x, problem_.x0, N);
    dynamics_.begin_step(stages_at(call_, tile.first_game(), int(step)));
    tile.load(dynamics_.y, call_.path.y, step * N, N);
    tile.load(stage_.u, call_.path.u, step * m, m);
    tile.load(stage_.plan, call_.plan, step * dynamics_.plan_room(), dynamics_.moves());
  }

  // Both responses at the equilibrium, and which bounds hold. A move that only touches one is free.
  NEVER_INLINE void linearise() {
    dynamics_.neighbour_difference(stage_.u, stage_.followers.h);
    stage_.followers.linearise(dynamics_.y);
    dynamics_.hold_openness([&](int t, int i, F costate) { at(rivals_costates_, t, i) = costate; });
    stage_.preconditioner.update();
    F* const differences = differences_;
    F* const costates = costates_;
    const F* const anchor = problem_.anchor;
    const Index agents = problem_.agents();
    dynamics_.template gradient<typename Team::HotProduct>(
        stage_.plan, gradient_,
        [=](int t, int i, F heard) { (differences + t * agents)[i] = heard - anchor[i]; },
        [=](int t, int i, F costate) { (costates + t * agents)[i] = costate; });
    dynamics_.each_move([&](int k, int j) {
      solver_.side[k] = 0;
      if (!problem_.has_bounds) return;
      const F g = gradient_[k];
      const Mask is_pinned = g == F(0) && problem_.low[j] == problem_.high[j];
      const Mask presses_low = stage_.plan[k] <= problem_.low[j] && (g > F(0) || is_pinned);
      const Mask presses_high = stage_.plan[k] >= problem_.high[j] && g < F(0);
      solver_.side[k] = where(presses_low, F(-1), where(presses_high, F(1), F(0)));
    });
  }

  // The guess is the later step's column, moved so that the two first moves line up.
  NEVER_INLINE void find_column_of_first_move(int j, int later_stages) {
    const int moves = dynamics_.moves();
    const int shift = moves - later_stages * problem_.leaders();
    Team::each(moves, [&](int k) {
      direction_[k] = k >= shift ? solver_.if_free(k, column(j)[k - shift]) : F(0);
      rhs_[k] = k == moves - problem_.leaders() + j ? 1 : 0;
    });
    copy<Team>(column(j), direction_, moves);
    find_column(j);
  }

  // For the lanes whose seeds read the cost-to-go.
  NEVER_INLINE void linearise_cost(Mask is_read) {
    fill<Team>(cost_slope_, problem_.followers(), F(0));
    if (!any(is_read)) return;
    for (int t = dynamics_.last_stage(); t < dynamics_.steps; ++t) {
      Team::each(problem_.followers(),
                 [&](int i) { cost_slope_[i] += at(costates_, t, i) * at(differences_, t, i); });
    }
    if (!problem_.has_rivals) return;

    const int j = columns_used_++;
    dynamics_.each_move([&](int k, int leader) { rhs_[k] = dynamics_.rivals_term(k, leader); });
    const F largest = largest_of<Team>(dynamics_.moves(), [&](int k) { return absolute(rhs_[k]); });
    const F scale = maximum(largest, F(Limits<Real>::tiny));
    Team::each(dynamics_.moves(), [&](int k) {
      rhs_[k] = rhs_[k] / scale;
      column(j)[k] = 0;
    });
    rivals_column_scale_ = scale;
    const Mask solved_before = solved_;
    find_column(j);
    // A lane that does not need this column must not depend on whether its neighbours do.
    solved_ = solved_ || (solved_before && !is_read);
  }

  // Solve H column = rhs on the free moves, from a guess, for a right-hand side of size 1.
  NEVER_INLINE void find_column(int j) {
    const int moves = dynamics_.moves();
    F* const solution = column(j);
    sweep_along(solution, image_, j);
    auto residual = [&](int k) { return solver_.if_free(k, rhs_[k] - image_[k]); };
    // A guess that is no help, such as one from before a bound came to hold, would only add round-off.
    const Mask helps = sum_of<Team>(moves, [&](int k) { return residual(k) * residual(k); }) < F(1);
    Team::each(moves, [&](int k) { solver_.residual[k] = where(helps, residual(k), rhs_[k]); });
    const int length = int(effects_length());
    if (any(!helps)) {
      Team::each(moves, [&](int k) { solution[k] = where(helps, solution[k], F(0)); });
      Team::each(length, [&](int i) { effects(j)[i] = where(helps, effects(j)[i], F(0)); });
    }
    const int spare = most_columns();
    const Mask converged = solver_.add_solution(
        solution, problem_.tol, [&](const F* direction, F* image) { sweep_along(direction, image, spare); },
        [&](F amount) { Team::each(length, [&](int i) { effects(j)[i] += amount * effects(spare)[i]; }); });
    solved_ = solved_ && converged;
    if (!problem_.has_rivals) return;
    F* const slope = openness_slope(j);
    roll_out_rivals_part(solution,
                         [&](int t, int i, F heard) { slope[i] += at(rivals_costates_, t, i) * heard; });
  }

  // H direction, and the direction's effects in place j. The Lagrangian's gradient in y is Σ p h, whose
  // change follows by the product rule.
  NEVER_INLINE void sweep_along(const F* direction, F* image, int j) {
    F* const slope = openness_slope(j);
    F* const first = first_costate(j);
    Team::each(problem_.followers(), [&](int i) { slope[i] = first[i] = 0; });
    const F* const costates = costates_;
    const F* const differences = differences_;
    const Index agents = problem_.agents();
    dynamics_.template hessian_times<typename Team::HotProduct>(
        direction, tangent_, image,
        [=](int t, int i, F heard) { slope[i] -= (costates + t * agents)[i] * heard; },
        [=](int t, int i, F costate) {
          slope[i] -= costate * (differences + t * agents)[i];
          first[i] = costate;  // the first stage comes last
        });
  }

  // The rivals' term of dᵀg is the change in Σ 1ᵀQ x + 1ᵀS x(n) along d times each leader's rivalry.
  template <class Visit>
  void roll_out_rivals_part(const F* direction, Visit visit) {
    dynamics_.each_move([&](int k, int j) { image_[k] = problem_.rivalry[j] * direction[k]; });
    dynamics_.template roll_out<true>(image_, tangent_, visit);
  }

  // λ = ū + Wsᵀ h̄, where h̄ depends on λ through the openness. It leaves the whole of ȳ in `y_bar_`.
  // `row` is the place of this seed's step among the path's cotangents.
  NEVER_INLINE void solve_for_move_cotangent(const Tile<Team>& tile, Index row) {
    const int N = problem_.followers();
    const int m = problem_.leaders();
    cost_bar_ = tile.number(call_.path_cotangents.cost_to_go, row);
    tile.load_or_zero(h_bar_, call_.path_cotangents.x, row * N, N);
    tile.load_or_zero(y_bar_, call_.path_cotangents.y, row * N, N);
    Team::each(N, [&](int i) {
      bar_.x[i] += h_bar_[i];
      y_bar_[i] += bar_.x[i] * stage_.followers.h[i] + cost_bar_ * cost_slope_[i];
    });
    if (columns_used_ > m) {
      weights_[m] = cost_bar_ * rivals_column_scale_;
      add_openness_slope(m);
    }

    stage_.followers.pull_back(y_bar_, h_bar_);
    Team::each(N, [&](int i) { h_bar_[i] += bar_.x[i] * dynamics_.y[i]; });
    for (int j = 0; j < m; ++j) {
      weights_[j] = tile.number(call_.path_cotangents.u, row * m + j) + problem_.to_leader(j, h_bar_);
    }
    if (!problem_.has_fixed_openness) {
      F system[kRoom][kRoom];
      for (int k = 0; k < m; ++k) {
        stage_.followers.pull_back(openness_slope(k), h_bar_);
        for (int j = 0; j < m; ++j) system[j][k] = F(j == k ? 1 : 0) - problem_.to_leader(j, h_bar_);
      }
      solve_in_place(system, weights_, m);
    }
    for (int j = 0; j < m; ++j) add_openness_slope(j);
  }

  void add_openness_slope(int j) {
    Team::each(problem_.followers(), [&](int i) { y_bar_[i] += weights_[j] * openness_slope(j)[i]; });
  }

  // With λ known: every parameter's term, and the cotangent of the opinions before the step.
  NEVER_INLINE void pass_back_through_step(Index game) {
    const int N = problem_.followers();
    const int m = problem_.leaders();
    const F* y = dynamics_.y;
    const FollowerCotangents<F> of_followers = {bar_.x0, bar_.epsilon, bar_.M, bar_.openness,
                                                bar_.initial_sum};
    stage_.followers.pull_back(y_bar_, h_bar_, &of_followers);
    Team::each(N, [&](int i) {
      h_bar_[i] += bar_.x[i] * y[i];
      bar_.x0[i] += bar_.x[i];
      bar_.anchor[i] -= h_bar_[i];
    });
    for (int j = 0; j < m; ++j) add_to(bar_.v0[j], problem_.to_leader(j, h_bar_));
    if (call_.cotangents.shares.is_present()) {
      Team::each(m, [&](int j) { dynamics_.x[N + j] = problem_.v0[j] + stage_.u[j]; });
      add_to_slots(bar_.shares, game, [&](int i, int j) { return h_bar_[i] * dynamics_.x[j]; });
    }

    // The opinions are heard in this step, and in the first stage of the plan.
    Team::each(N, [&](int i) {
      F costate = has_costates() ? cost_bar_ * at(costates_, dynamics_.steps - 1, i) : F(0);
      for (int j = 0; j < columns_used_; ++j) costate -= weights_[j] * first_costate(j)[i];
      h_bar_[i] += y[i] * costate;
    });
    problem_.weigh(false, dynamics_.x, problem_.aim, bar_.x);
    multiply_once(problem_.audience(), h_bar_,
                  [&](int i, F sum) { bar_.x[i] = cost_bar_ * bar_.x[i] + sum; });

    Team::each(dynamics_.moves(), [&](int k) {
      direction_[k] = 0;
      for (int j = 0; j < columns_used_; ++j) direction_[k] += weights_[j] * column(j)[k];
    });
    const F* z = stage_.plan;
    add_over_stages(bar_.R, [&](int k, int) { return z[k] * (cost_bar_ * z[k] / F(2) - direction_[k]); });
    if (!wants_trajectory_terms()) return;

    const F cost_bar = cost_bar_;
    F* const net_costates = differences_;  // J̄ p, less its change along d. Nothing reads h any more.
    dynamics_.hessian_times(direction_, tangent_, image_, Ignore{}, [&](int t, int i, F change) {
      at(net_costates, t, i) = cost_bar * at(costates_, t, i) - change;
    });
    dynamics_.each_move([&](int k, int j) {
      const F of_mean_cost = problem_.has_rivals ? gradient_[k] + dynamics_.rivals_term(k, j) : gradient_[k];
      rhs_[k] = cost_bar * of_mean_cost - image_[k];
    });
    const int first_move = dynamics_.moves() - m;
    add_trajectory_terms(game, net_costates,
                         [&](int k, int j) { return k >= first_move ? weights_[j] : F(0); });
  }

  bool wants_trajectory_terms() const {
    const Parameters<Real>& wanted = call_.cotangents;
    return wanted.shares.is_present() || wanted.x0.is_present() || wanted.anchor.is_present() ||
           wanted.v0.is_present() || wanted.Q.is_present() || wanted.S.is_present() ||
           wanted.low.is_present() || wanted.high.is_present() || wanted.aim.is_present() ||
           wanted.rivalry.is_present() || wanted.polarization.is_present() ||
           wanted.disagreement.is_present() || wanted.weights.is_present();
  }

  // `tangent_` holds the trajectory of d, and `rhs_` the plan's cotangent through the opinions and the cost,
  // less H d. played(k, j) is the cotangent of an entry of the plan as a move that is played.
  template <class Played>
  NEVER_INLINE void add_trajectory_terms(Index game, F* net_costates, Played played) {
    const int N = problem_.followers();
    const int steps = dynamics_.steps;
    const F cost_bar = cost_bar_;
    const F* z = stage_.plan;
    // Row `steps` of a trajectory is where it starts.
    Team::each(N, [&](int i) {
      at(dynamics_.states, steps, i) = dynamics_.x[i];
      at(tangent_, steps, i) = 0;
    });

    F aim_bar = 0;
    for (int t = dynamics_.last_stage(); t <= steps; ++t) {
      const Weight<F> weight = dynamics_.weight_at(t);
      F* const weight_bar = t == 0 ? bar_.S : bar_.Q;
      Team::each(N, [&](int i) {
        const F offset = at(dynamics_.states, t, i) - problem_.aim;
        const F change = at(tangent_, t, i);
        weight_bar[i] += offset * (cost_bar * offset / F(2) - change);
        aim_bar += weight[i] * (change - cost_bar * offset);
        if (t == steps) return;
        bar_.x0[i] += at(net_costates, t, i);
        bar_.anchor[i] -= dynamics_.y[i] * at(net_costates, t, i);
      });
    }
    add_to(*bar_.aim, Team::total(aim_bar));
    add_stages_to_shares(game, [&](int t, int i, int j) {
      return at(net_costates, t, i) * at(dynamics_.states, t + 1, j) -
             at(costates_, t, i) * at(tangent_, t + 1, j);
    });

    if (problem_.spread.is_present()) add_spread_terms(game);

    // Without its terms in R, `rhs_` is the cotangent of the leaders' opinions.
    add_over_stages(
        bar_.v0, [&](int k, int j) { return rhs_[k] - problem_.R[j] * (cost_bar * z[k] - direction_[k]); });
    if (problem_.has_bounds) {
      auto held = [&](int k, int j) { return rhs_[k] + played(k, j); };
      add_over_stages(bar_.low,
                      [&](int k, int j) { return where(solver_.side[k] < F(0), held(k, j), F(0)); });
      add_over_stages(bar_.high,
                      [&](int k, int j) { return where(solver_.side[k] > F(0), held(k, j), F(0)); });
    }
    if (problem_.has_rivals) add_rivals_terms(game);
  }

  // As those of Q, at each stage but the end.
  NEVER_INLINE void add_spread_terms(Index game) {
    const Spread<Team>& spread = problem_.spread;
    const F half = cost_bar_ / F(2);
    F of_polarization = 0;
    F of_disagreement = 0;
    for (int t = 1; t <= dynamics_.steps; ++t) {
      const F* const x = dynamics_.row(dynamics_.states, t);
      const F* const change = dynamics_.row(tangent_, t);
      F* const terms = problem_.weighed;
      auto keep = [=](int i, F slope) { terms[i] = slope * (half * (x[i] - x[0]) - change[i]); };
      auto total = [&] { return sum_of<Team>(problem_.followers(), [=](int i) { return terms[i]; }); };
      if (call_.cotangents.polarization.is_present()) {
        spread.each_centred(x, keep);
        of_polarization += total();
      }
      if (call_.cotangents.disagreement.is_present()) {
        spread.each_difference(x, keep);
        of_disagreement += total();
      }
      if (!call_.cotangents.weights.is_present()) continue;
      add_to_slots(bar_.weights, game, [=, d = spread.d, N = problem_.followers()](int i, int j) {
        return j < N ? d / F(2) * (x[i] - x[j]) * (half * (x[i] - x[j]) - (change[i] - change[j])) : F(0);
      });
    }
    add_to(*bar_.polarization, of_polarization);
    add_to(*bar_.disagreement, of_disagreement);
  }

  // Those of their linear term in g, and of their constant in J.
  NEVER_INLINE void add_rivals_terms(Index game) {
    const int steps = dynamics_.steps;
    roll_out_rivals_part(direction_, Ignore{});
    const F constant = cost_bar_ * problem_.rivals_constant();
    for (int t = dynamics_.last_stage(); t <= steps; ++t) {
      F* const weight_bar = t == 0 ? bar_.S : bar_.Q;
      Team::each(problem_.followers(), [&](int i) { weight_bar[i] += at(tangent_, t, i) + constant; });
    }
    add_stages_to_shares(
        game, [&](int t, int i, int j) { return at(rivals_costates_, t, i) * at(tangent_, t + 1, j); });
    add_over_stages(bar_.rivalry, [&](int k, int) { return direction_[k] * dynamics_.rivals_slope(k); });
    const F weight =
        F(Real(steps)) * problem_.sum_over_followers(problem_.Q) + problem_.sum_over_followers(problem_.S);
    const int m = problem_.leaders();
    Team::each(m, [&](int j) { bar_.rivalry[j] += cost_bar_ * weight * problem_.rivalry[j] / F(Real(m)); });
  }

  static ALWAYS_INLINE void add_to(F& sum, F term) {
    Team::each(1, [&](int) { sum += term; });
  }

  // Add term(k, j) to leader j's sum, for each of its entries k in the plan.
  template <class Term>
  ALWAYS_INLINE void add_over_stages(F* sums, Term term) const {
    const int m = problem_.leaders();
    Team::each(m, [&](int j) {
      for (int t = 0; t < dynamics_.steps; ++t) sums[j] += term(t * m + j, j);
    });
  }

  // Add y[i] Σ term(t, i, j), over the stages t, to the cotangent of each entry (i, j) of W.
  template <class Term>
  ALWAYS_INLINE void add_stages_to_shares(Index game, Term term) {
    constexpr int kStagesAtOnce = 5;  // few enough that their rows of a large network stay in the cache
    if (!call_.cotangents.shares.is_present()) return;
    for (int first = dynamics_.last_stage(); first < dynamics_.steps; first += kStagesAtOnce) {
      const int end = first + kStagesAtOnce < dynamics_.steps ? first + kStagesAtOnce : dynamics_.steps;
      add_to_slots(bar_.shares, game, [&](int i, int j) {
        F sum = 0;
        for (int t = first; t < end; ++t) sum += term(t, i, j);
        return dynamics_.y[i] * sum;
      });
    }
  }

  // An edge of weight 0 has a derivative too, so this goes by the slots.
  template <class Term>
  NEVER_INLINE void add_to_slots(F* sums, Index game, Term term) {
    const int* listeners = call_.games.listeners.of(game);
    const int* speakers = call_.games.speakers.of(game);
    const Sizes sizes = call_.sizes;
    Team::each(sizes.slots, [&](int slot) {
      if (is_edge(listeners[slot], speakers[slot], sizes))
        sums[slot] += term(listeners[slot], speakers[slot]);
    });
  }
};

}  // namespace stackjax::TARGET
