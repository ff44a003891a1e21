// Moving numbers between a call's arrays, which have a row for each game, and a team's, which have a lane.
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

// Put the games that take most effort first, so that a tile's games finish together. This sorts by insertion,
// since the order changes little from step to step.
template <class Number>
void sort_by(const Rows<Number>& effort, Index* games, int count) {
  for (int place = 1; place < count; ++place) {
    const Index game = games[place];
    int hole = place;
    for (; hole > 0 && *effort.of(games[hole - 1]) < *effort.of(game); --hole) games[hole] = games[hole - 1];
    games[hole] = game;
  }
}

template <class Team>
class Tile {
  using Real = typename Team::Real;
  using F = typename Team::F;
  static constexpr int kLanes = Team::kLanes;

 public:
  // Of the first games in a list. If there are too few, the spare lanes repeat the first.
  Tile(const Index* games, int available) {
    for (int lane = 0; lane < kLanes; ++lane) games_[lane] = games[lane < available ? lane : 0];
  }

  Index first_game() const { return games_[0]; }

  NEVER_INLINE void load(F* into, const Rows<Real>& from, Index offset, int count) const {
    const Real* rows[kLanes];
    bool is_shared = true;
    for (int lane = 0; lane < kLanes; ++lane) {
      rows[lane] = from.of(games_[lane]) + offset;
      is_shared &= rows[lane] == rows[0];
    }
    if (is_shared) return Team::each(count, [&](int i) { into[i] = rows[0][i]; });
    Team::each(count, [&](int i) {
      for (int lane = 0; lane < kLanes; ++lane) lanes_of(into[i])[lane] = rows[lane][i];
    });
  }

  void load_or_zero(F* into, const Rows<Real>& from, Index offset, int count) const {
    from.is_present() ? load(into, from, offset, count) : fill<Team>(into, count, F(0));
  }

  // One number of each game, or 0 if the array is absent.
  template <class Number>
  NEVER_INLINE F number(const Rows<Number>& from, Index offset = 0) const {
    F value = 0;
    if (!from.is_present()) return value;
    for (int lane = 0; lane < kLanes; ++lane) lanes_of(value)[lane] = Real(from.of(games_[lane])[offset]);
    return value;
  }

  NEVER_INLINE void store(const Rows<Real>& into, Index offset, const F* from, int count) const {
    Real* rows[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) rows[lane] = into.of(games_[lane]) + offset;
    Team::each(count, [&](int i) {
      for (int lane = 0; lane < kLanes; ++lane) rows[lane][i] = lanes_of(from[i])[lane];
    });
  }

  template <class Number>
  NEVER_INLINE void store_number(const Rows<Number>& into, Index offset, F value) const {
    Team::each(1, [&](int) {
      for (int lane = 0; lane < kLanes; ++lane) into.of(games_[lane])[offset] = Number(lanes_of(value)[lane]);
    });
  }

 private:
  Index games_[kLanes];

  static ALWAYS_INLINE Real* lanes_of(F& value) { return reinterpret_cast<Real*>(&value); }
  static ALWAYS_INLINE const Real* lanes_of(const F& value) { return reinterpret_cast<const Real*>(&value); }
};

}  // namespace stackjax::TARGET
