// The games of a tile, which share a network. See `model/problem.py`.
#pragma once

#include "spread.h"

namespace stackjax::TARGET {

// A cost's weight, which is a scalar or a diagonal.
template <class F>
struct Weight {
  F* values;
  int length;

  template <class Real>
  Weight(Arena& arena, const Rows<Real>& given)
      : values(arena.take<F>(given.length)), length(int(given.length)) {}

  ALWAYS_INLINE const F& operator[](int i) const { return values[length == 1 ? 0 : i]; }

  // A scalar needs no sum over a team.
  template <class Team>
  ALWAYS_INLINE F mean() const {
    return length == 1 ? *values : sum_of<Team>(length, [&](int i) { return values[i]; }) / F(length);
  }
  template <class Team>
  ALWAYS_INLINE F least() const {
    return length == 1 ? *values : least_of<Team>(length, [&](int i) { return values[i]; });
  }
};

template <class Team>
struct Problem {
  using Real = typename Team::Real;
  using F = typename Team::F;

  // A warp with few leaders keeps Ws among its own arrays, and never walks their audiences.
  static constexpr bool kHoldsWs = Team::kLeaders > 0 && Team::kLeaders <= kFewLeaders;

  const Sizes sizes;
  const NetworkOf<Team> network;
  const bool is_collective;
  const bool has_bounds;
  const bool has_rivals;
  const bool has_fixed_openness;
  bool has_terminal_cost = true;  // in any lane

  Real* const Ws;
  F* const x0;
  F* const anchor;
  F* const v0;
  F* const low;
  F* const high;
  F* const rivalry;
  F* const openness;
  const Weight<F> Q;
  const Weight<F> S;
  const Weight<F> R;
  const Weight<F> epsilon;
  const Weight<F> M;
  Spread<Team> spread;
  F* const weighed;  // room for a number for each follower, if there is a spread
  F initial_sum = 0;
  F aim = 0;
  F tol = 0;

  Problem(Arena& arena, const Parameters<Real>& given, const Sizes& sizes, const NetworkOf<Team>& network)
      : sizes(sizes),
        network(network),
        is_collective(!given.M.is_present()),
        has_bounds(given.low.is_present()),
        has_rivals(given.rivalry.is_present()),
        has_fixed_openness(given.openness.is_present()),
        Ws(kHoldsWs ? arena.take<Real>(Index(sizes.followers) * sizes.leaders) : network.from_leaders),
        x0(arena.take<F>(given.x0.length)),
        anchor(arena.take<F>(sizes.followers)),
        v0(arena.take<F>(given.v0.length)),
        low(arena.take<F>(given.low.length)),
        high(arena.take<F>(given.high.length)),
        rivalry(arena.take<F>(given.rivalry.length)),
        openness(arena.take<F>(given.openness.length)),
        Q(arena, given.Q),
        S(arena, given.S),
        R(arena, given.R),
        epsilon(arena, given.epsilon),
        M(arena, given.M),
        spread(arena, given, this->network, sizes),
        weighed(arena.take<F>(spread.is_present() ? sizes.followers : 0)) {}

  NEVER_INLINE void load(const Games<Real>& games, const Tile<Team>& tile, Index step) {
    const Parameters<Real>& given = games.parameters;
    auto load_whole = [&](F* into, const Rows<Real>& from) {
      if (from.is_present()) tile.load(into, from, 0, int(from.length));
    };
    if constexpr (kHoldsWs) copy<Team>(Ws, network.from_leaders, followers() * leaders());
    load_whole(x0, given.x0);
    tile.load(anchor, given.anchor, sizes.ties_change ? step * followers() : 0, followers());
    load_whole(v0, given.v0);
    load_whole(low, given.low);
    load_whole(high, given.high);
    load_whole(rivalry, given.rivalry);
    load_whole(openness, given.openness);
    load_whole(Q.values, given.Q);
    load_whole(S.values, given.S);
    load_whole(R.values, given.R);
    load_whole(epsilon.values, given.epsilon);
    load_whole(M.values, given.M);
    if (spread.is_present()) spread.load(given, tile);
    initial_sum = tile.number(given.initial_sum);
    aim = tile.number(given.aim);
    tol = tile.number(games.tol);
    has_terminal_cost = any(largest_of<Team>(S.length, [&](int i) { return absolute(S[i]); }) != F(0));
  }

  ALWAYS_INLINE int followers() const { return sizes.followers; }
  ALWAYS_INLINE int leaders() const { return Team::kLeaders ? Team::kLeaders : sizes.leaders; }
  ALWAYS_INLINE int agents() const { return followers() + leaders(); }

  // body(leaders()). For one game on a CPU the paper's two are passed as a constant, so that loops unroll.
  template <class Body>
  ALWAYS_INLINE void with_leaders(Body body) const {
    struct Two {
      constexpr operator int() const { return 2; }
    };
    if constexpr (Team::kThreads == 1 && Team::kLanes == 1) {
      if (leaders() == 2) return body(Two());
    }
    body(leaders());
  }

  // Products with W, and with Wᵀ for the followers.
  template <class Product = typename Team::Product>
  ALWAYS_INLINE Product listening() const {
    return {network.listening, network.room};
  }
  template <class Product = typename Team::Product>
  ALWAYS_INLINE Product audience() const {
    return {network.audience, network.room};
  }

  // use(i, base(i) + follower i's entry of Ws u), for each follower.
  template <class Base, class Use>
  ALWAYS_INLINE void each_from_leaders(const F* u, Base base, Use use) const {
    const Real* const shares = Ws;
    with_leaders([&](auto m) {
      F moves[kLeaderRoom<Team>];
      for (int j = 0; j < m; ++j) moves[j] = u[j];
      Team::each(followers(), [&](int i) {
        const Real* const row = shares + Index(i) * m;
        F sum = base(i);
        for (int j = 0; j < m; ++j) sum = multiply_add(F(row[j]), moves[j], sum);
        use(i, sum);
      });
    });
  }

  // The sum of term(i, Ws[i, j]) over the followers i who listen to leader j, and maybe others.
  template <class Term>
  ALWAYS_INLINE F over_audience(int j, Term term) const {
    if constexpr (kHoldsWs) {
      return sum_of<Team>(followers(), [&](int i) { return term(i, Ws[i * leaders() + j]); });
    }
    const int slice = network.audience.slice_of_leader(j);
    const int first = network.audience.starts[slice];
    const auto* const blocks = network.audience.blocks + first;
    return sum_of<Team>((network.audience.starts[slice + 1] - first) * Team::kWidth, [&](unsigned k) {
      const Tie<Real> tie = blocks[k / Team::kWidth].at(k % Team::kWidth);
      return term(tie.column, F(tie.weight));
    });
  }

  // Leader j's entry of Wsᵀ vector.
  ALWAYS_INLINE F to_leader(int j, const F* vector) const {
    if constexpr (kHoldsWs) return over_audience(j, [&](int i, F share) { return share * vector[i]; });
    return Team::Product::long_row(network.audience, network.audience.slice_of_leader(j), vector);
  }

  ALWAYS_INLINE F within_bounds(int j, F move) const {
    return has_bounds ? clip(move, low[j], high[j]) : move;
  }

  F sum_over_followers(const Weight<F>& weight) const {
    return sum_of<Team>(followers(), [&](int i) { return weight[i]; });
  }

  // What rivals pay on average for each unit of weight, even where everyone stands at their mean aim.
  F rivals_constant() const {
    F squares = 0;
    for (int j = 0; has_rivals && j < leaders(); ++j) squares += rivalry[j] * rivalry[j];
    return squares / F(Real(2 * leaders()));
  }

  // The gradient of the cost of the opinions x, at a step or at the end, if they are measured from `origin`.
  // `Spread::add_gradient` explains the last argument.
  NEVER_INLINE void weigh(bool is_terminal, const F* x, F origin, F* gradient,
                          F* transposed_next = nullptr) const {
    const Weight<F> weight = is_terminal ? S : Q;
    Team::each(followers(), [=](int i) { gradient[i] = weight[i] * (x[i] - origin); });
    if (spread.is_present() && !is_terminal) spread.add_gradient(x, gradient, transposed_next);
  }

  // This thread's part of the leaders' mean cost of the opinions x.
  NEVER_INLINE F part_of_cost(bool is_terminal, const F* x) const {
    const Weight<F> weight = is_terminal ? S : Q;
    const F constant = has_rivals ? F(2) * rivals_constant() : F(0);
    F partial = 0;
    Team::each(followers(), [&, aim = aim](int i) {
      partial += weight[i] * multiply_add(x[i] - aim, x[i] - aim, constant);
    });
    if (spread.is_present() && !is_terminal) {
      fill<Team>(weighed, followers(), F(0));
      spread.add_gradient(x, weighed);
      Team::each(followers(), [&](int i) { partial += weighed[i] * (x[i] - x[0]); });  // no shift changes it
    }
    return partial / F(2);
  }

  F effort(const F* u) const {
    F squares = 0;
    for (int j = 0; j < leaders(); ++j) squares += R[j] * u[j] * u[j];
    return squares / F(2);
  }
};

}  // namespace stackjax::TARGET
