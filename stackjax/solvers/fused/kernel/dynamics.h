// The opinion dynamics that the leaders plan on, and their adjoint. See `solvers/search/dynamics.py`.
//
// With the openness y held, the Friedkin-Johnsen update is linear in the opinions x and the move u:
//
//   x+ = x0 + y h,    h = Wr x + Ws (v0 + u) - anchor.
//
// The gradient of the leaders' cost takes one sweep forwards for x, and one backwards for the costates p:
//
//   p = Q (x - aim) + Wrᵀ (y p+),    from p = S (x - aim) at the end;    gradient in u = R u + Wsᵀ (y p+).
//
// A *plan* has m numbers for each stage, with the last move first. Row t of a *trajectory* has the followers'
// opinions with t steps to go, and then the leaders' opinions that lead from them to row t - 1.
#pragma once

#include "problem.h"

namespace stackjax::TARGET {

// For a sweep whose caller needs none of its intermediate values.
struct Ignore {
  template <class F>
  ALWAYS_INLINE void operator()(int, int, const F&) const {}
};

template <class Team>
class Dynamics {
  using Real = typename Team::Real;
  using F = typename Team::F;

 public:
  const Problem<Team>& problem;
  F* const x;       // where the plan starts. It has room for the leaders' opinions too.
  F* const y;       // the openness that is held
  F* const states;  // a trajectory
  int steps = 0;    // the stages in the plan

  Dynamics(Arena& arena, const Problem<Team>& problem)
      : problem(problem),
        x(arena.take<F>(problem.agents())),
        y(arena.take<F>(problem.followers())),
        states(take_trajectory(arena, problem)),
        heard_if_passive_(arena.take<F>(problem.followers())),
        own_share_(arena.take<F>(problem.followers())),
        scaled_costates_(arena.take<F>(Index(2) * problem.followers())),
        rivals_slopes_(arena.take<F>(problem.has_rivals ? plan_room() : 0)) {}

  static F* take_trajectory(Arena& arena, const Problem<Team>& problem) {
    return arena.take<F>((problem.sizes.stages + Index(1)) * problem.agents());
  }

  ALWAYS_INLINE Index plan_room() const { return Index(problem.sizes.stages) * problem.leaders(); }
  ALWAYS_INLINE int moves() const { return steps * problem.leaders(); }
  ALWAYS_INLINE F* row(F* trajectory, int t) const { return trajectory + Index(t) * problem.agents(); }
  ALWAYS_INLINE const F* first_move(const F* plan) const { return plan + moves() - problem.leaders(); }
  ALWAYS_INLINE const Weight<F>& weight_at(int t) const { return t == 0 ? problem.S : problem.Q; }
  // Without a terminal cost, nothing reads the final opinions.
  ALWAYS_INLINE int last_stage() const { return problem.has_terminal_cost ? 0 : 1; }

  // Call this when x has been written.
  NEVER_INLINE void begin_step(int stages) {
    steps = stages;
    const int N = problem.followers();
    const SparseRows<Real> W = problem.network.listening;
    copy<Team>(x + N, problem.v0, problem.leaders());
    W.template each_product<Team>(
        N, x, [](int) { return F(0); }, [&](int i, F heard) { heard_if_passive_[i] = heard; });
  }

  // Call this when y has been written. For rivals, `visit` sees the costates of their linear term.
  template <class Visit = Ignore>
  NEVER_INLINE void hold_openness(Visit visit = {}) {
    Team::each(problem.followers(), [&](int i) { own_share_[i] = problem.x0[i] - y[i] * problem.anchor[i]; });
    if (problem.has_rivals) sweep_back([](int, int) { return F(1); }, rivals_slopes_, visit);
  }

  // h, at x and the move u.
  NEVER_INLINE void neighbour_difference(const F* u, F* h) const {
    Team::each(problem.followers(),
               [&](int i) { h[i] = problem.from_leaders(i, u, heard_if_passive_[i]) - problem.anchor[i]; });
  }

  // The gradient of the leaders' potential. It leaves the plan's trajectory in `states`.
  template <class VisitHeard = Ignore, class VisitCostate = Ignore>
  NEVER_INLINE void gradient(const F* plan, F* result, VisitHeard visit_heard = {},
                             VisitCostate visit_costate = {}) const {
    roll_out<false>(plan, states, visit_heard);
    F* const trajectory = states;
    const F aim = problem.aim;
    sweep_back([&](int t, int i) { return row(trajectory, t)[i] - aim; }, result, visit_costate);
    each_move([&](int k, int j) {
      result[k] += problem.R[j] * plan[k];
      if (problem.has_rivals) result[k] -= rivals_term(k, j);
    });
  }

  // The product of that cost's Hessian with a direction, whose trajectory it leaves in `tangent`.
  template <class VisitHeard = Ignore, class VisitCostate = Ignore>
  NEVER_INLINE void hessian_times(const F* direction, F* tangent, F* result, VisitHeard visit_heard = {},
                                  VisitCostate visit_costate = {}) const {
    roll_out<true>(direction, tangent, visit_heard);
    sweep_back([&](int t, int i) { return row(tangent, t)[i]; }, result, visit_costate);
    each_move([&](int k, int j) { result[k] += problem.R[j] * direction[k]; });
  }

  // Leader j's own cost differs from the rivals' mean by -rivalry[j] times Σ 1ᵀQ x + 1ᵀS x(n), and a
  // constant. The slope is that sum's derivative in entry k of the plan. The term is what it takes off the
  // gradient.
  ALWAYS_INLINE F rivals_slope(int k) const { return rivals_slopes_[k]; }
  ALWAYS_INLINE F rivals_term(int k, int j) const { return problem.rivalry[j] * rivals_slopes_[k]; }

  // The leaders' mean cost of the plan whose trajectory is in `states`.
  NEVER_INLINE F cost(const F* plan) const {
    F total = problem.distance(problem.Q, x);
    for (int t = steps - 1; t >= last_stage(); --t) total += problem.distance(weight_at(t), row(states, t));
    for (int t = 0; t < steps; ++t) total += problem.effort(plan + t * problem.leaders());
    return total;
  }

  // body(k, j) for each entry k of a plan, which is a move of leader j.
  template <class Body>
  ALWAYS_INLINE void each_move(Body body) const {
    const int m = problem.leaders();
    Team::each(steps, [&](int t) {
      for (int j = 0; j < m; ++j) body(t * m + j, j);
    });
  }

  // The trajectory of a plan from x. If `kLinear`, the change in it that this change of plan makes.
  // visit(t, i, heard) sees what follower i hears on the way to stage t.
  template <bool kLinear, class Visit>
  ALWAYS_INLINE void roll_out(const F* plan, F* trajectory, Visit visit) const {
    const int N = problem.followers();
    const int m = problem.leaders();
    const SparseRows<Real> W = problem.network.listening;
    Team::may_stop();
    Team::each(steps, [&](int t) {
      F* leader_opinions = row(trajectory, t + 1) + N;
      for (int j = 0; j < m; ++j)
        leader_opinions[j] = kLinear ? plan[t * m + j] : problem.v0[j] + plan[t * m + j];
    });
    for (int t = steps - 1; t >= last_stage(); --t) {
      const F* before = row(trajectory, t + 1);
      F* after = row(trajectory, t);
      auto update = [&](int i, F heard) {
        visit(t, i, heard);
        after[i] = kLinear ? y[i] * heard : multiply_add(y[i], heard, own_share_[i]);
      };
      if (t == steps - 1) {
        const F* u = first_move(plan);
        Team::each(
            N, [&](int i) { update(i, problem.from_leaders(i, u, kLinear ? F(0) : heard_if_passive_[i])); });
      } else {
        W.template each_product<Team>(N, before, [](int) { return F(0); }, update);
      }
    }
  }

 private:
  F* const heard_if_passive_;  // Wr x + Ws v0
  F* const own_share_;         // x0 - y anchor
  F* const scaled_costates_;   // y p, for this stage and the one after it
  F* const rivals_slopes_;

  // The costates of the offsets offset(t, i), and Wsᵀ (y p) for each stage. visit(t, i, p) sees each costate.
  template <class Offset, class Visit>
  ALWAYS_INLINE void sweep_back(Offset offset, F* slopes, Visit visit) const {
    const int N = problem.followers();
    const int m = problem.leaders();
    const SparseRows<Real> transposed = problem.network.audience;
    const int last = last_stage();
    if (last > 0) fill<Team>(slopes, m, F(0));
    for (int t = last; t < steps; ++t) {
      const Weight<F> weight = weight_at(t);
      const F* later = scaled_costates_ + (t % 2 ? 0 : N);
      F* scaled = scaled_costates_ + (t % 2 ? N : 0);
      auto keep = [&](int i, F costate) {
        visit(t, i, costate);
        scaled[i] = y[i] * costate;
      };
      if (t == last) {
        Team::each(N, [&](int i) { keep(i, weight[i] * offset(t, i)); });
      } else {
        transposed.template each_product<Team>(
            N, later, [&](int i) { return weight[i] * offset(t, i); }, keep);
      }
      for (int j = 0; j < m; ++j) fill<Team>(slopes + t * m + j, 1, problem.to_leader(j, scaled));
    }
  }
};

}  // namespace stackjax::TARGET
