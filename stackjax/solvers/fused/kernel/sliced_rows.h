// A sparse matrix whose rows are multiplied several at a time, one in each lane: sliced ELLPACK.
//
// Rows are sorted by length and cut into *slices* of `kWidth`. A slice is a run of *blocks*, and its block k
// holds entry k of each row. A hub's row, or a leader's, would leave the other lanes idle. So such a *long
// row* has a slice to itself, with its entries dealt out over the lanes. Unused places have the weight 0.
//
// A team's `Product` multiplies such a matrix by vectors:
//
//   hold(fetch)                        names what each row i needs beside its sum, fetch(i), for many
//   products each_row(vector, held, use)        calls use(i, the sum of row i, fetch(i)) for each follower's
//   row long_row(matrix, slice, vector)    the sum of one long row
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

template <class Real>
struct Tie {
  Real weight;
  int column;
};

// A warp's thread reads its tie in one load, and finds its entry of a vector by one addition.
template <class Real>
struct alignas(2 * sizeof(Real)) WarpTie {
  Real weight;
  unsigned offset;  // in bytes

  ALWAYS_INLINE Real add_to(Real sum, const Real* vector) const {
    return multiply_add(weight,
                        *reinterpret_cast<const Real*>(reinterpret_cast<const char*>(vector) + offset), sum);
  }
};

template <class Real, int kWidth>
struct Block {
  WarpTie<Real> ties[kWidth];

  ALWAYS_INLINE Tie<Real> at(int lane) const {
    return {ties[lane].weight, int(ties[lane].offset / sizeof(Real))};
  }
  ALWAYS_INLINE void set(int lane, Tie<Real> tie) {
    ties[lane] = {tie.weight, unsigned(tie.column * sizeof(Real))};
  }
};

// A CPU reads the weights as one vector. Every instruction set has this width, and so adds in one order.
constexpr int kCpuWidth = 4;

template <class Real>
struct Block<Real, kCpuWidth> {
  Real weights[kCpuWidth];
  unsigned long long column_pairs[kCpuWidth / 2];  // since loads are what limits a product

  ALWAYS_INLINE unsigned column(int lane) const { return unsigned(column_pairs[lane / 2] >> lane % 2 * 32); }
  ALWAYS_INLINE Tie<Real> at(int lane) const { return {weights[lane], int(column(lane))}; }
  // Of a place that is still 0.
  ALWAYS_INLINE void set(int lane, Tie<Real> tie) {
    weights[lane] = tie.weight;
    column_pairs[lane / 2] |= static_cast<unsigned long long>(tie.column) << lane % 2 * 32;
  }
};

// It has a row for each follower, and may have one for each leader.
template <class Real, int kWidth>
class SlicedRows {
 public:
  struct Counts {
    int slices;  // that rows share. The long rows' come next: first the leaders', and then the hubs'.
    int hubs;
  };

  const int followers;
  const int leaders;
  Counts* const counts;
  int* const row_at;  // for each lane of each shared slice; `followers` where there is none
  int* const hubs;
  int* const starts;  // each slice's first block, with one more for the end
  Block<Real, kWidth>* const blocks;

  SlicedRows(Arena& arena, int followers, int leaders, Index entries)
      : followers(followers),
        leaders(leaders),
        counts(arena.take<Counts>(1)),
        row_at(arena.take<int>(most_slices() * kWidth)),
        hubs(arena.take<int>(most_hubs(entries))),
        starts(arena.take<int>(most_slices() + leaders + most_hubs(entries) + 1)),
        blocks(arena.take<Block<Real, kWidth>>(most_blocks(entries))),
        next_place_(arena.take<int>(longest_shared(entries) + 2)) {}

  ALWAYS_INLINE int slice_of_leader(int j) const { return counts->slices + j; }
  ALWAYS_INLINE int slice_of_hub(int hub) const { return counts->slices + leaders + hub; }

  // Make room for rows of these lengths. Each length is replaced by a cursor for `append`.
  void arrange(Index* lengths) const {
    Index entries = 0;
    for (int row = 0; row < followers; ++row) entries += lengths[row];
    const int longest = longest_shared(entries);
    *counts = {0, 0};
    starts[0] = 0;
    for (int first = 0; first < followers; first += kRowsSortedTogether) {
      const int end = followers - first < kRowsSortedTogether ? followers : first + kRowsSortedTogether;
      arrange_shared(lengths, first, end, longest);
    }
    int slice = counts->slices;
    for (int place = 0; place < leaders + counts->hubs; ++place, ++slice) {
      const int row = place < leaders ? followers + place : hubs[place - leaders];
      starts[slice + 1] = starts[slice] + int((lengths[row] + kWidth - 1) / kWidth);
      lengths[row] = ~(Index(starts[slice]) * kWidth);
    }
    for (int block = 0; block < starts[slice]; ++block) blocks[block] = {};
  }

  // A long row's cursor is the complement of its place, and goes from lane to lane.
  ALWAYS_INLINE void append(Index& cursor, Tie<Real> tie) const {
    const unsigned long long place = cursor < 0 ? ~cursor : cursor;
    blocks[place / kWidth].set(int(place % kWidth), tie);
    cursor += cursor < 0 ? -1 : kWidth;
  }

 private:
  static constexpr int kRowsSortedTogether = 1024;  // few enough that their neighbours in memory stay cached
  static constexpr int kShortestHub = kWidth < 16 ? 16 : kWidth;

  int* const next_place_;  // in a counting sort

  ALWAYS_INLINE int longest_shared(Index entries) const {
    return kShortestHub + int(2 * entries / (followers > 0 ? followers : 1));
  }
  ALWAYS_INLINE Index windows() const { return followers / kRowsSortedTogether + 1; }
  ALWAYS_INLINE Index most_slices() const { return followers / kWidth + windows(); }
  ALWAYS_INLINE Index most_hubs(Index entries) const {
    return entries / kShortestHub < followers ? entries / kShortestHub : followers;
  }
  // Longer rows come first, so a slice has no more places than the one before it has entries.
  ALWAYS_INLINE Index most_blocks(Index entries) const {
    return entries / kWidth + windows() * longest_shared(entries) + leaders + most_hubs(entries) + 1;
  }

  void arrange_shared(Index* lengths, int first, int end, int longest) const {
    int* const rows = row_at + Index(counts->slices) * kWidth;
    for (int rank = 0; rank < longest + 2; ++rank) next_place_[rank] = 0;
    for (int row = first; row < end; ++row) {
      if (lengths[row] <= longest) ++next_place_[longest - lengths[row] + 1];
    }
    for (int rank = 0; rank <= longest; ++rank) next_place_[rank + 1] += next_place_[rank];
    const int count = next_place_[longest + 1];
    for (int row = first; row < end; ++row) {
      (lengths[row] <= longest ? rows[next_place_[longest - lengths[row]]++] : hubs[counts->hubs++]) = row;
    }
    for (int place = 0; place < count; place += kWidth) {
      const int slice = counts->slices++;
      starts[slice + 1] = starts[slice] + int(lengths[rows[place]]);
      for (int lane = 0; lane < kWidth; ++lane) {
        if (place + lane >= count) {
          rows[place + lane] = followers;
        } else {
          lengths[rows[place + lane]] = Index(starts[slice]) * kWidth + lane;
        }
      }
    }
  }
};

// use(i, the sum of row i), for a single product.
template <class Product, class F, class Use>
ALWAYS_INLINE void multiply_once(const Product& product, const F* vector, Use use) {
  product.each_row(vector, product.hold([](int) { return 0; }), [&](int i, F sum, int) { use(i, sum); });
}

}  // namespace stackjax::TARGET
