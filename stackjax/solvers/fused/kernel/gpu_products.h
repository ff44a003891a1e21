// A warp's product of a sliced matrix with a vector, with a follower in each thread.
#pragma once

#include "gpu.h"
#include "sliced_rows.h"

namespace stackjax::TARGET {

// Each thread holds its ties of the first slices in registers, for as long as this lasts: a whole sweep.
template <class Team, int kHeldSlices>
class ProductOverThreads {
  using Real = typename Team::Real;
  using Matrix = SlicedRows<Real, kWarpSize>;

 public:
  ALWAYS_INLINE ProductOverThreads(const Matrix& matrix, Real*)
      : matrix_(matrix), counts_(*matrix.counts), followers_(matrix.followers) {
    const Block<Real, kWarpSize>* block = matrix.blocks;
    int start = 0;
    UNROLL
    for (int slice = 0; slice < kHeldSlices; ++slice) {
      const bool is_there = slice < counts_.slices;
      rows_[slice] = is_there ? matrix.row_at[slice * kWarpSize + threadIdx.x] : followers_;
      lengths_[slice] = is_there ? matrix.starts[slice + 1] - start : 0;
      lengths_[slice] >= kAlwaysTaken ? load_ties<kAlwaysTaken>(slice, block) : load_ties<0>(slice, block);
      start += lengths_[slice];
      block += lengths_[slice];
    }
  }

  // What `fetch` gives for the rows that are held.
  template <class Fetch, class Value>
  struct Held {
    Fetch fetch;
    Value values[kHeldSlices + 1];
  };

  template <class Fetch>
  ALWAYS_INLINE auto hold(Fetch fetch) const {
    Held<Fetch, decltype(fetch(0))> held = {fetch, {}};
    UNROLL
    for (int slice = 0; slice < kHeldSlices; ++slice)
      held.values[slice] = fetch(rows_[slice] < followers_ ? rows_[slice] : 0);
    return held;
  }

  template <class Constants, class Use>
  ALWAYS_INLINE void each_row(const Real* vector, const Constants& held, Use use) const {
    __syncwarp();
    UNROLL
    for (int slice = 0; slice < kHeldSlices; ++slice) {
      Real sum = 0;
      UNROLL
      for (int k = 0; k < kHeldTies; ++k) {
        if (is_past_the_end(slice, k)) break;
        sum = ties_[slice][k].add_to(sum, vector);
        if (k + 1 == kHeldTies && lengths_[slice] > kHeldTies)
          sum = add_up(matrix_, matrix_.starts[slice] + kHeldTies, matrix_.starts[slice + 1], vector, sum);
      }
      if (rows_[slice] < followers_) use(rows_[slice], sum, held.values[slice]);
    }
    NO_UNROLLING
    for (int slice = kHeldSlices; slice < counts_.slices; ++slice) {
      const int row = matrix_.row_at[slice * kWarpSize + threadIdx.x];
      const Real sum = add_up(matrix_, matrix_.starts[slice], matrix_.starts[slice + 1], vector, 0);
      if (row < followers_) use(row, sum, held.fetch(row));
    }
    NO_UNROLLING
    for (int hub = 0; hub < counts_.hubs; ++hub) {
      const Real sum = long_row(matrix_, matrix_.slice_of_hub(hub), vector);
      if (threadIdx.x == 0) use(matrix_.hubs[hub], sum, held.fetch(matrix_.hubs[hub]));
    }
    __syncwarp();
  }

  static ALWAYS_INLINE Real long_row(const Matrix& matrix, int slice, const Real* vector) {
    __syncwarp();
    return Team::total(add_up(matrix, matrix.starts[slice], matrix.starts[slice + 1], vector, 0));
  }

 private:
  static constexpr int kHeldTies = 10;
  static constexpr int kAlwaysTaken = 4;

  const Matrix& matrix_;
  const typename Matrix::Counts counts_;
  const int followers_;
  // One is spare, since an array cannot be empty.
  int rows_[kHeldSlices + 1];
  int lengths_[kHeldSlices + 1];
  // Zeroed, since a register that may be unset stays alive through the whole kernel, and causes spills.
  WarpTie<Real> ties_[kHeldSlices + 1][kHeldTies] = {};

  // A test costs nearly as much as a tie, so after those that are always taken they go two at a time.
  ALWAYS_INLINE bool is_past_the_end(int slice, int k) const {
    return k >= kAlwaysTaken && k % 2 == 0 && k >= lengths_[slice];
  }

  // Of a slice that is known to have `kFewest` ties or more.
  template <int kFewest>
  ALWAYS_INLINE void load_ties(int slice, const Block<Real, kWarpSize>* blocks) {
    UNROLL
    for (int k = 0; k < kHeldTies; ++k) {
      if (is_past_the_end(slice, k)) break;
      if (k < kFewest || k < lengths_[slice]) ties_[slice][k] = blocks[k].ties[threadIdx.x];
    }
  }

  static ALWAYS_INLINE Real add_up(const Matrix& matrix, int first, int end, const Real* vector, Real sum) {
    NO_UNROLLING
    for (int block = first; block < end; ++block)
      sum = matrix.blocks[block].ties[threadIdx.x].add_to(sum, vector);
    return sum;
  }
};

}  // namespace stackjax::TARGET
