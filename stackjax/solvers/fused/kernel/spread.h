// The leaders' cost of how far apart the opinions are. See `model/spread.py`.
//
// It is ½ xᵀ (p C + d L) x, where C takes the mean off the followers who count, and L is the Laplacian.
// The followers' weights are diag(totals) Wr, so L needs no table of its own to crowd the cache:
//
//   L x = degrees x - totals (Wr x) / 2 - Wrᵀ (totals x) / 2.
#pragma once

#include "network.h"
#include "tile.h"

namespace stackjax::TARGET {

template <class Team>
class Spread {
  using Real = typename Team::Real;
  using F = typename Team::F;
  using Product = typename Team::Product;

 public:
  const bool has_polarization;
  const bool has_disagreement;
  F p = 0;
  F d = 0;

  Spread(Arena& arena, const Parameters<Real>& given, const NetworkOf<Team>& network, const Sizes& sizes)
      : has_polarization(given.polarization.is_present()),
        has_disagreement(given.disagreement.is_present()),
        network_(network),
        followers_(sizes.followers),
        leaders_(sizes.leaders),
        counted_(arena.take<F>(has_polarization ? followers_ : 0)),
        said_(arena.take<F>(has_disagreement ? followers_ + leaders_ : 0)),
        from_audience_(arena.take<F>(has_disagreement ? followers_ : 0)) {}

  ALWAYS_INLINE bool is_present() const { return Team::kHasExtras && (has_polarization || has_disagreement); }

  NEVER_INLINE void load(const Parameters<Real>& given, const Tile<Team>& tile) {
    p = tile.number(given.polarization);
    d = tile.number(given.disagreement);
    if (!has_polarization) return;
    given.counted.is_present() ? tile.load(counted_, given.counted, 0, followers_)
                               : fill<Team>(counted_, followers_, F(1));
    count_ = maximum(sum_of<Team>(followers_, [&](int i) { return counted_[i]; }), F(1));
  }

  // use(i, entry i of C x).
  template <class Use>
  ALWAYS_INLINE void each_centred(const F* x, Use use) const {
    const F* const counted = counted_;
    const F mean = sum_of<Team>(followers_, [=](int i) { return counted[i] * x[i]; }) / count_;
    Team::each(followers_, [&](int i) { use(i, counted[i] * (x[i] - mean)); });
  }

  // use(i, entry i of L x).
  template <class Use>
  ALWAYS_INLINE void each_difference(const F* x, Use use) const {
    F* const from_audience = from_audience_;
    fill<Team>(said_, followers_, F(0));
    add_for_audience(x, F(1), said_);
    multiply_once(Product(network_.audience, network_.room), said_,
                  [=](int i, F sum) { from_audience[i] = sum; });
    each_without_audience(x, [=](int i, F part) { use(i, part + from_audience[i]); });
  }

  // The cost's gradient is added to `sum`. A caller who will add Wrᵀ v to that gives v as `transposed_next`,
  // which takes the term in Wrᵀ and so saves a product.
  NEVER_INLINE void add_gradient(const F* x, F* sum, F* transposed_next = nullptr) const {
    if (has_polarization) each_centred(x, [=, p = p](int i, F centred) { sum[i] += p * centred; });
    if (!has_disagreement) return;
    auto add = [=, d = d](int i, F difference) { sum[i] += d * difference; };
    if (!transposed_next) return each_difference(x, add);
    add_for_audience(x, d, transposed_next);
    each_without_audience(x, add);
  }

  // About entry i of the diagonal.
  ALWAYS_INLINE F diagonal(int i) const {
    return (has_polarization ? p * counted_[i] : F(0)) +
           (has_disagreement ? d * F(network_.degrees[i]) : F(0));
  }

 private:
  const NetworkOf<Team>& network_;
  const int followers_;
  const int leaders_;
  F* const counted_;  // 1, or 0 for padding
  F* const said_;     // a vector of agents, for a product
  F* const from_audience_;
  F count_ = 1;

  // v -= scale × totals x / 2, so that Wrᵀ v gains the last term of scale × L x.
  ALWAYS_INLINE void add_for_audience(const F* x, F scale, F* v) const {
    const Real* const totals = network_.totals;
    const F half = scale / F(2);
    Team::each(followers_, [=](int i) { v[i] -= half * F(totals[i]) * x[i]; });
  }

  // use(i, entry i of L x without that term).
  template <class Use>
  ALWAYS_INLINE void each_without_audience(const F* x, Use use) const {
    const Real* const totals = network_.totals;
    const Real* const degrees = network_.degrees;
    copy<Team>(said_, x, followers_);
    fill<Team>(said_ + followers_, leaders_, F(0));
    multiply_once(Product(network_.listening, network_.room), said_,
                  [=](int i, F heard) { use(i, F(degrees[i]) * x[i] - F(totals[i] / 2) * heard); });
  }
};

}  // namespace stackjax::TARGET
