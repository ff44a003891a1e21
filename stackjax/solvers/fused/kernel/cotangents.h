// What a pull-back adds up as it goes through the steps, and stores at the end.
#pragma once

#include "tile.h"

namespace stackjax::TARGET {

// The cotangents from one seed at a time. Even a scalar weight's has an entry for each agent.
template <class Team>
struct Cotangents {
  using Real = typename Team::Real;
  using F = typename Team::F;

  F* x;  // of the opinions between two steps
  F* shares;
  F* x0;
  F* initial_sum;
  F* anchor;
  F* v0;
  F* Q;
  F* S;
  F* R;
  F* epsilon;
  F* M;
  F* low;
  F* high;
  F* aim;
  F* rivalry;
  F* openness;
  F* polarization;
  F* disagreement;
  F* weights;

  Cotangents(Arena& arena, const PullBackCall<Real>& call) : call_(call) {
    // Followers' cotangents that nobody wants all go to one array, which is never read.
    F* const unwanted = arena.take<F>(Index(call.sizes.followers) * call.sizes.seeds);
    for_each([&](F*& sums, int count, const Rows<Real>& wanted) {
      const bool is_unwanted = &sums != &x && count == call.sizes.followers && !wanted.is_present();
      sums = is_unwanted ? unwanted : arena.take<F>(Index(count) * call.sizes.seeds);
    });
  }

  // Point every array at this seed's.
  NEVER_INLINE void choose(int seed) {
    for_each([&](F*& sums, int count, const Rows<Real>&) { sums += Index(seed - seed_) * count; });
    seed_ = seed;
  }

  NEVER_INLINE void clear() {
    for_each([](F* sums, int count, const Rows<Real>&) { fill<Team>(sums, count, F(0)); });
  }

  // Those that are wanted, with NaN in the lanes that were not solved.
  NEVER_INLINE void store(const Tile<Team>& tile, typename Team::Mask solved) {
    const F nan_if_unsolved = where(solved, F(0), F(not_a_number()));
    for_each([&](F* sums, int count, const Rows<Real>& wanted) {
      store_one(tile, sums, count, wanted, nan_if_unsolved);
    });
  }

 private:
  const PullBackCall<Real>& call_;
  int seed_ = 0;

  NEVER_INLINE void store_one(const Tile<Team>& tile, F* sums, int count, const Rows<Real>& wanted,
                              F offset) const {
    if (!wanted.is_present()) return;
    const Index length = wanted.length / call_.sizes.seeds;
    Team::each(count, [&](int i) { sums[i] += offset; });
    if (length == count) return tile.store(wanted, seed_ * length, sums, count);
    tile.store_number(wanted, seed_, sum_of<Team>(count, [&](int i) { return sums[i]; }));
  }

  template <class Visit>
  ALWAYS_INLINE void for_each(Visit visit) {
    const Parameters<Real>& wanted = call_.cotangents;
    const int N = call_.sizes.followers;
    const int m = call_.sizes.leaders;
    visit(x, N, Rows<Real>{});
    visit(shares, wanted.shares.is_present() ? call_.sizes.slots : 0, wanted.shares);
    visit(x0, N, wanted.x0);
    visit(initial_sum, 1, wanted.initial_sum);
    visit(anchor, N, wanted.anchor);
    visit(v0, m, wanted.v0);
    visit(Q, N, wanted.Q);
    visit(S, N, wanted.S);
    visit(R, m, wanted.R);
    visit(epsilon, N, wanted.epsilon);
    visit(M, N, wanted.M);
    visit(low, m, wanted.low);
    visit(high, m, wanted.high);
    visit(aim, 1, wanted.aim);
    visit(rivalry, m, wanted.rivalry);
    visit(openness, N, wanted.openness);
    visit(polarization, 1, wanted.polarization);
    visit(disagreement, 1, wanted.disagreement);
    visit(weights, wanted.weights.is_present() ? call_.sizes.slots : 0, wanted.weights);
  }
};

}  // namespace stackjax::TARGET
