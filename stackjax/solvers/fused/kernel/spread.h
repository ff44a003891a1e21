// The leaders' cost of how far apart the opinions are. See `model/spread.py`.
//
// It is ½ xᵀ (p C + d L) x, where C takes the mean off the followers who count, and L is the Laplacian.
#pragma once

#include "network.h"
#include "tile.h"

namespace stackjax::TARGET {

template <class Team>
class Spread {
  using Real = typename Team::Real;
  using F = typename Team::F;

 public:
  const bool has_polarization;
  const bool has_disagreement;
  F p = 0;
  F d = 0;

  Spread(Arena& arena, const Parameters<Real>& given, const NetworkOf<Team>& network, int followers)
      : has_polarization(given.polarization.is_present()),
        has_disagreement(given.disagreement.is_present()),
        network_(network),
        followers_(followers),
        counted_(arena.take<F>(has_polarization ? followers : 0)) {}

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
    multiply_once(typename Team::Product(network_.laplacian, network_.room), x, use);
  }

  // The cost's gradient is added to `sum`.
  NEVER_INLINE void add_gradient(const F* x, F* sum) const {
    if (has_polarization) each_centred(x, [=, p = p](int i, F centred) { sum[i] += p * centred; });
    if (has_disagreement) each_difference(x, [=, d = d](int i, F difference) { sum[i] += d * difference; });
  }

  // About entry i of the diagonal.
  ALWAYS_INLINE F diagonal(int i) const {
    return (has_polarization ? p * counted_[i] : F(0)) +
           (has_disagreement ? d * F(network_.degrees[i]) : F(0));
  }

 private:
  const NetworkOf<Team>& network_;
  const int followers_;
  F* const counted_;  // 1, or 0 for padding
  F count_ = 1;
};

}  // namespace stackjax::TARGET
