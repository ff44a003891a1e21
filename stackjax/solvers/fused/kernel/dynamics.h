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
    copy<Team>(x + N, problem.v0, problem.leaders());
    F* const passive = heard_if_passive_;
    multiply_once(problem.listening(), x, [=](int i, F heard) { passive[i] = heard; });
  }

  // Call this when y has been written. For rivals, `visit` sees the costates of their linear term.
  template <class Visit = Ignore>
  NEVER_INLINE void hold_openness(Visit visit = {}) {
    Team::each(problem.followers(), [own = own_share_, x0 = problem.x0, y = y,
                                     anchor = problem.anchor](int i) { own[i] = x0[i] - y[i] * anchor[i]; });
    if (problem.has_rivals) sweep_back<kOnes>(states, F(0), rivals_slopes_, visit);
  }

  // h, at x and the move u.
  NEVER_INLINE void neighbour_difference(const F* u, F* h) const {
    const F* const passive = heard_if_passive_;
    const F* const anchor = problem.anchor;
    problem.each_from_leaders(
        u, [=](int i) { return passive[i]; }, [=](int i, F heard) { h[i] = heard - anchor[i]; });
  }

  // The gradient of the leaders' potential. It leaves the plan's trajectory in `states`.
  template <class Product = typename Team::Product, class VisitHeard = Ignore, class VisitCostate = Ignore>
  NEVER_INLINE void gradient(const F* plan, F* result, VisitHeard visit_heard = {},
                             VisitCostate visit_costate = {}) const {
    roll_out<false, Product>(plan, states, visit_heard);
    sweep_back<kOpinions, Product>(states, problem.aim, result, visit_costate);
    each_move([&](int k, int j) {
      result[k] += problem.R[j] * plan[k];
      if (problem.has_rivals) result[k] -= rivals_term(k, j);
    });
  }

  // The product of that cost's Hessian with a direction, whose trajectory it leaves in `tangent`.
  template <class Product = typename Team::Product, class VisitHeard = Ignore, class VisitCostate = Ignore>
  NEVER_INLINE void hessian_times(const F* direction, F* tangent, F* result, VisitHeard visit_heard = {},
                                  VisitCostate visit_costate = {}) const {
    roll_out<true, Product>(direction, tangent, visit_heard);
    sweep_back<kChanges, Product>(tangent, F(0), result, visit_costate);
    each_move([&](int k, int j) { result[k] += problem.R[j] * direction[k]; });
  }

  // The gradient in the plan of a function whose gradients in the opinions are the rows of `cotangents`.
  template <class Visit>
  NEVER_INLINE void pull_back(const F* cotangents, F* result, Visit visit_costate) const {
    sweep_back<kCotangents>(cotangents, F(0), result, visit_costate);
  }

  // Leader j's own cost differs from the rivals' mean by -rivalry[j] times Σ 1ᵀQ x + 1ᵀS x(n), and a
  // constant. The slope is that sum's derivative in entry k of the plan. The term is what it takes off the
  // gradient.
  ALWAYS_INLINE F rivals_slope(int k) const { return rivals_slopes_[k]; }
  ALWAYS_INLINE F rivals_term(int k, int j) const { return problem.rivalry[j] * rivals_slopes_[k]; }

  // The leaders' mean cost of the plan whose trajectory is in `states`.
  NEVER_INLINE F cost(const F* plan) const {
    F partial = problem.part_of_cost(false, x);
    for (int t = steps - 1; t >= last_stage(); --t) partial += problem.part_of_cost(t == 0, row(states, t));
    each_move([&](int k, int j) { partial += problem.R[j] * plan[k] * plan[k] / F(2); });
    return Team::total(partial);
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
  template <bool kLinear, class Product = typename Team::Product, class Visit>
  ALWAYS_INLINE void roll_out(const F* plan, F* trajectory, Visit visit) const {
    const int N = problem.followers();
    const int m = problem.leaders();
    Team::may_stop();
    Team::each(steps, [&](int t) {
      F* leader_opinions = row(trajectory, t + 1) + N;
      for (int j = 0; j < m; ++j)
        leader_opinions[j] = kLinear ? plan[t * m + j] : problem.v0[j] + plan[t * m + j];
    });
    // Copies, since a compiler must take it that any store changes a member.
    const int last = last_stage();
    const F* const openness = y;
    const F* const own_share = own_share_;
    int t = steps - 1;
    if (t < last) return;
    F* after = row(trajectory, t);
    struct Own {
      F openness;
      F share;
    };
    auto own = [=](int i) { return Own{openness[i], kLinear ? F(0) : own_share[i]}; };
    auto update = [&](int i, F heard, const Own& own) {
      visit(t, i, heard);
      after[i] = kLinear ? own.openness * heard : multiply_add(own.openness, heard, own.share);
    };
    const F* const passive = heard_if_passive_;
    problem.each_from_leaders(
        first_move(plan), [=](int i) { return kLinear ? F(0) : passive[i]; },
        [&](int i, F heard) { update(i, heard, own(i)); });
    const auto W = problem.template listening<Product>();
    const auto held = W.hold(own);
    while (--t >= last) {
      const F* const before = after;
      after -= N + m;
      W.each_row(before, held, update);
    }
  }

 private:
  // What the rows of a trajectory are, which drive the costates.
  enum Driver { kOpinions, kChanges, kOnes, kCotangents };

  F* const heard_if_passive_;  // Wr x + Ws v0
  F* const own_share_;         // x0 - y anchor
  F* const scaled_costates_;   // y p, for this stage and the one after it
  F* const rivals_slopes_;

  // The costates, and Wsᵀ (y p) for each stage. visit(t, i, p) sees each costate.
  template <Driver kRows, class Product = typename Team::Product, class Visit>
  ALWAYS_INLINE void sweep_back(const F* trajectory, F origin, F* slopes, Visit visit) const {
    constexpr bool kHoldsWs = Problem<Team>::kHoldsWs;
    const int N = problem.followers();
    const int m = problem.leaders();
    const int end = steps;
    int t = last_stage();
    if (t > 0) fill<Team>(slopes, m, F(0));
    if (t >= end) return;
    const F* const openness = y;
    const Real* const Ws = problem.Ws;
    const F* opinions = trajectory + Index(t) * (N + m);
    F* scaled = scaled_costates_;
    F* later = scaled_costates_ + N;
    F partials[kHoldsWs ? Team::kLeaders : 1] = {};
    // With a spread, a row is weighed by itself first, and then drives the costates as a cotangent would.
    const bool is_weighed_first = (kRows == kOpinions || kRows == kChanges) && problem.spread.is_present();
    const bool has_weights = kRows != kCotangents && !is_weighed_first;
    const F shift = has_weights ? origin : F(0);
    const F* driver = nullptr;
    auto begin_stage = [&](F* transposed_next) {
      if (is_weighed_first) problem.weigh(t == 0, opinions, origin, problem.weighed, transposed_next);
      driver = is_weighed_first ? problem.weighed : opinions;
    };
    struct Own {
      F weight;
      F openness;
      Real from_leaders[kHoldsWs ? Team::kLeaders : 1];
    };
    auto own_under = [=](Weight<F> weight) {
      return [=](int i) {
        Own own = {has_weights ? weight[i] : F(1), openness[i], {}};
        for (int j = 0; kHoldsWs && j < m; ++j) own.from_leaders[j] = Ws[i * m + j];
        return own;
      };
    };
    auto keep = [&](int i, F from_later, const Own& own) {
      const F offset = kRows == kOnes ? F(1) : kRows == kOpinions ? driver[i] - shift : driver[i];
      const F costate = multiply_add(own.weight, offset, from_later);
      visit(t, i, costate);
      const F product = scaled[i] = own.openness * costate;
      for (int j = 0; kHoldsWs && j < m; ++j)
        partials[j] = multiply_add(F(own.from_leaders[j]), product, partials[j]);
    };
    auto end_stage = [&] {
      if constexpr (kHoldsWs) {
        Team::store_totals(partials, slopes + t * m);
        for (F& partial : partials) partial = 0;
      } else {
        for (int j = 0; j < m; ++j) fill<Team>(slopes + t * m + j, 1, problem.to_leader(j, scaled));
      }
      F* const spare = later;
      later = scaled;
      scaled = spare;
      opinions += N + m;
    };
    const auto at_the_end = own_under(weight_at(t));
    begin_stage(nullptr);
    Team::each(N, [&](int i) { keep(i, F(0), at_the_end(i)); });
    end_stage();
    const auto transposed = problem.template audience<Product>();
    const auto held = transposed.hold(own_under(problem.Q));
    while (++t < end) {
      begin_stage(later);
      transposed.each_row(later, held, keep);
      end_stage();
    }
    Team::each(0, [](int) {});  // a barrier, after the slopes
  }
};

}  // namespace stackjax::TARGET
