// The listening matrix W = [Wr Ws], and its transpose.
//
// A vector of *agents* has the followers' entries and then the leaders'. So one product gives what each
// follower hears, and one product with the transpose gives a gradient in both opinions and moves.
#pragma once

#include "sliced_rows.h"

namespace stackjax::TARGET {

// A spare slot holds no edge, and nor does one whose traced indices are out of range.
ALWAYS_INLINE bool is_edge(int listener, int speaker, const Sizes& sizes) {
  return listener >= 0 && listener < sizes.followers && speaker >= 0 &&
         speaker < sizes.followers + sizes.leaders;
}

template <class Real, int kWidth>
class Network {
 public:
  const SlicedRows<Real, kWidth> listening;  // W, with a row for each follower
  const SlicedRows<Real, kWidth> audience;   // Wᵀ, with a row for each agent
  Real* const totals;                        // of each follower's weights, which turn Wr back into them
  Real* const degrees;                       // the row sums of the symmetric part of those weights
  Real* const from_leaders;                  // Ws again, dense: N rows of m
  Real* const largest_column_sum;            // of |Wr|
  Real* const room;                          // for N + 1 numbers, which a CPU's products use

  Network(Arena& arena, const Sizes& sizes)
      : listening(arena, sizes.followers, 0, Index(sizes.slots) + sizes.followers),
        audience(arena, sizes.followers, sizes.leaders, Index(sizes.slots) + sizes.followers),
        totals(arena.take<Real>(with_laplacian(sizes))),
        degrees(arena.take<Real>(with_laplacian(sizes))),
        from_leaders(arena.take<Real>(Index(sizes.followers) * sizes.leaders)),
        largest_column_sum(arena.take<Real>(1)),
        room(arena.take<Real>(sizes.followers + 1)),
        by_listener_(arena.take<Index>(sizes.followers)),
        by_speaker_(arena.take<Index>(sizes.followers + sizes.leaders)),
        is_alone_(arena.take<bool>(sizes.followers)) {}

  // Fill in the tables from one game's edges at one step. One thread does this.
  NEVER_INLINE void lay_out(const Games<Real>& games, const Sizes& sizes, Index game, int step = 0) const {
    const int N = sizes.followers;
    const int m = sizes.leaders;
    for (int i = 0; i < N; ++i) is_alone_[i] = true;
    for (int i = 0; i < N; ++i) by_listener_[i] = 0;
    for (int j = 0; j < N + m; ++j) by_speaker_[j] = 0;
    for_each_edge(games, sizes, game, step, [&](int listener, int speaker, Real) {
      ++by_listener_[listener];
      ++by_speaker_[speaker];
    });
    listening.arrange(by_listener_);
    audience.arrange(by_speaker_);

    Real* const column_sums = room;
    for (int i = 0; i < N; ++i) column_sums[i] = 0;
    for (Index entry = 0; entry < Index(N) * m; ++entry) from_leaders[entry] = 0;
    for_each_edge(games, sizes, game, step, [&](int listener, int speaker, Real share) {
      listening.append(by_listener_[listener], {share, speaker});
      audience.append(by_speaker_[speaker], {share, listener});
      if (speaker >= N) {
        from_leaders[Index(listener) * m + speaker - N] += share;
      } else {
        column_sums[speaker] += absolute(share);
      }
    });
    Real largest = 0;
    for (int i = 0; i < N; ++i) largest = maximum(largest, column_sums[i]);
    *largest_column_sum = largest;
    if (sizes.has_laplacian) add_up_weights(games, sizes, game, step);
  }

 private:
  // While counting, the length of each row; and then where its next entry goes.
  Index* const by_listener_;
  Index* const by_speaker_;
  bool* const is_alone_;

  static ALWAYS_INLINE int with_laplacian(const Sizes& sizes) {
    return sizes.has_laplacian ? sizes.followers : 0;
  }

  void add_up_weights(const Games<Real>& games, const Sizes& sizes, Index game, Index step) const {
    const int N = sizes.followers;
    const int* listeners = games.listeners.of(game);
    const int* speakers = games.speakers.of(game);
    const Real* weights = games.parameters.weights.of(game) + step * sizes.slots;
    for (int i = 0; i < N; ++i) totals[i] = 0;
    for (int i = 0; i < N; ++i) degrees[i] = 0;
    for (int slot = 0; slot < sizes.slots; ++slot) {
      const int i = listeners[slot];
      const int j = speakers[slot];
      if (!is_edge(i, j, sizes)) continue;
      totals[i] += absolute(weights[slot]);
      if (j >= N) continue;
      degrees[i] += weights[slot] / 2;
      degrees[j] += weights[slot] / 2;
    }
  }

  template <class Visit>
  ALWAYS_INLINE void for_each_edge(const Games<Real>& games, const Sizes& sizes, Index game, Index step,
                                   Visit visit) const {
    const int* listeners = games.listeners.of(game);
    const int* speakers = games.speakers.of(game);
    const Real* shares = games.parameters.shares.of(game) + step * sizes.slots;
    for (int slot = 0; slot < sizes.slots; ++slot) {
      if (!is_edge(listeners[slot], speakers[slot], sizes) || shares[slot] == 0) continue;
      is_alone_[listeners[slot]] = false;
      visit(listeners[slot], speakers[slot], shares[slot]);
    }
    if (!*games.self_loops.of(game)) return;
    for (int i = 0; i < sizes.followers; ++i) {
      if (is_alone_[i]) visit(i, i, Real(1));
    }
  }
};

template <class Team>
using NetworkOf = Network<typename Team::Real, Team::kWidth>;

}  // namespace stackjax::TARGET
