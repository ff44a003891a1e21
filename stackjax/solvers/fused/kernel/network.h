// The listening matrix W = [Wr Ws], in compressed rows, and its transpose.
//
// A vector of *agents* has the followers' entries and then the leaders'. So one product gives what each
// follower hears, and one product with the transpose gives a gradient in both opinions and moves.
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

// Rows of one length are stored together, so that a CPU can predict the loop and a warp does not diverge.
template <class Real>
struct SparseRows {
  int* row_at;  // which row is stored at each place
  int* starts;  // of each place's entries, with one more for the end
  int* columns;
  Real* values;

  SparseRows(Arena& arena, int rows, Index entries)
      : row_at(arena.take<int>(rows)),
        starts(arena.take<int>(rows + Index(1))),
        columns(arena.take<int>(entries)),
        values(arena.take<Real>(entries)) {}

  // use(i, base(i) + the product of row i with a vector), for each of the followers' rows.
  template <class Team, class F, class Base, class Use>
  ALWAYS_INLINE void each_product(int followers, const F* vector, Base base, Use use) const {
    auto row_of_any_length = [&](int place) {
      F sum = base(row_at[place]);
      NO_UNROLLING
      for (int entry = starts[place]; entry < starts[place + 1]; ++entry) {
        sum = multiply_add(F(values[entry]), vector[columns[entry]], sum);
      }
      use(row_at[place], sum);
    };
    if constexpr (Team::kThreads > 1) {
      Team::each(followers, row_of_any_length);
    } else {
      for (int place = 0; place < followers;) {
        place = short_rows<0>(place, followers, vector, base, use);
        while (place < followers && length_at(place) > kLongestUnrolled) row_of_any_length(place++);
      }
    }
  }

 private:
  static constexpr int kLongestUnrolled = 8;

  ALWAYS_INLINE int length_at(int place) const { return starts[place + 1] - starts[place]; }

  // The run of rows of this length, and then those of each greater one. A CPU spends more on counting through
  // a short row than on its products, so these loops are written out. Returns the place that it has reached.
  template <int kLength, class F, class Base, class Use>
  ALWAYS_INLINE int short_rows(int place, int followers, const F* vector, Base& base, Use& use) const {
    for (int entry = starts[place]; place < followers && starts[place + 1] == entry + kLength;
         ++place, entry += kLength) {
      F sum = base(row_at[place]);
#pragma GCC unroll 8
      for (int k = 0; k < kLength; ++k)
        sum = multiply_add(F(values[entry + Index(k)]), vector[columns[entry + Index(k)]], sum);
      use(row_at[place], sum);
    }
    if constexpr (kLength < kLongestUnrolled)
      return short_rows<kLength + 1>(place, followers, vector, base, use);
    return place;
  }
};

template <class Real>
class Network {
 public:
  SparseRows<Real> listening;  // W, with a row for each follower
  SparseRows<Real> audience;   // Wᵀ, with a row for each agent. Leader j's is at place N + j.
  Real* from_leaders;          // Ws again, dense: N rows of m
  Real* largest_column_sum;    // of |Wr|

  Network(Arena& arena, const Sizes& sizes)
      : listening(arena, sizes.followers, Index(sizes.slots) + sizes.followers),
        audience(arena, sizes.followers + sizes.leaders, Index(sizes.slots) + sizes.followers),
        from_leaders(arena.take<Real>(Index(sizes.followers) * sizes.leaders)),
        largest_column_sum(arena.take<Real>(1)),
        next_by_listener_(arena.take<int>(sizes.followers)),
        next_by_speaker_(arena.take<int>(sizes.followers + sizes.leaders)),
        is_alone_(arena.take<bool>(sizes.followers)) {}

  // Fill in the tables from one game's edges at one step. One thread does this.
  NEVER_INLINE void lay_out(const Games<Real>& games, const Sizes& sizes, Index game, int step = 0) {
    const int N = sizes.followers;
    const int m = sizes.leaders;
    for (int i = 0; i < N; ++i) is_alone_[i] = true;
    for (int i = 0; i < N; ++i) next_by_listener_[i] = 0;
    for (int j = 0; j < N + m; ++j) next_by_speaker_[j] = 0;
    for_each_edge(games, sizes, game, step, [&](int listener, int speaker, Real) {
      ++next_by_listener_[listener];
      ++next_by_speaker_[speaker];
    });
    place_rows(listening, next_by_listener_, N, N);
    place_rows(audience, next_by_speaker_, N, N + m);

    for (Index entry = 0; entry < Index(N) * m; ++entry) from_leaders[entry] = 0;
    for_each_edge(games, sizes, game, step, [&](int listener, int speaker, Real share) {
      append(listening, next_by_listener_[listener], speaker, share);
      append(audience, next_by_speaker_[speaker], listener, share);
      if (speaker >= N) from_leaders[Index(listener) * m + speaker - N] += share;
    });

    Real largest = 0;
    for (int place = 0; place < N; ++place) {
      Real sum = 0;
      for (int entry = audience.starts[place]; entry < audience.starts[place + 1]; ++entry) {
        sum += absolute(audience.values[entry]);
      }
      largest = maximum(largest, sum);
    }
    *largest_column_sum = largest;
  }

  // A spare slot holds no edge, and nor does one whose traced indices are out of range.
  static ALWAYS_INLINE bool is_edge(int listener, int speaker, const Sizes& sizes) {
    return listener >= 0 && listener < sizes.followers && speaker >= 0 &&
           speaker < sizes.followers + sizes.leaders;
  }

 private:
  static constexpr int kRowsSortedTogether = 1024;  // few enough that their neighbours in memory stay cached
  static constexpr int kLongRow = 31;               // longer rows are sorted as if they were this long

  // While counting, the length of each row; and then where its next entry goes.
  int* next_by_listener_;
  int* next_by_speaker_;
  bool* is_alone_;

  template <class Visit>
  ALWAYS_INLINE void for_each_edge(const Games<Real>& games, const Sizes& sizes, Index game, Index step,
                                   Visit visit) {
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

  // A counting sort of the followers' rows by length. Each row's length is replaced by its first entry.
  static void place_rows(SparseRows<Real>& matrix, int* lengths, int followers, int rows) {
    auto bucket = [&](int row) { return lengths[row] < kLongRow ? lengths[row] : kLongRow; };
    for (int first = 0; first < followers; first += kRowsSortedTogether) {
      const int end = followers - first < kRowsSortedTogether ? followers : first + kRowsSortedTogether;
      int next_place[kLongRow + 2] = {first};
      for (int row = first; row < end; ++row) ++next_place[bucket(row) + 1];
      for (int length = 0; length <= kLongRow; ++length) next_place[length + 1] += next_place[length];
      for (int row = first; row < end; ++row) matrix.row_at[next_place[bucket(row)]++] = row;
    }
    for (int row = followers; row < rows; ++row) matrix.row_at[row] = row;
    matrix.starts[0] = 0;
    for (int place = 0; place < rows; ++place) {
      const int row = matrix.row_at[place];
      matrix.starts[place + 1] = matrix.starts[place] + lengths[row];
      lengths[row] = matrix.starts[place];
    }
  }

  static ALWAYS_INLINE void append(SparseRows<Real>& matrix, int& next, int column, Real value) {
    matrix.columns[next] = column;
    matrix.values[next] = value;
    ++next;
  }
};

}  // namespace stackjax::TARGET
