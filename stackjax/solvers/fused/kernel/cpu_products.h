// A CPU's products of a sliced matrix with a vector. Both add in the same order, and so give the same bits.
#pragma once

#include "lanes.h"
#include "sliced_rows.h"

namespace stackjax::TARGET {

// A CPU has too few registers to keep anything of its rows in.
struct HoldsNothing {
  template <class Fetch>
  static ALWAYS_INLINE Fetch hold(Fetch fetch) {
    return fetch;
  }
};

// For one game, with a follower in each lane.
template <class Real>
class ProductOverFollowers : public HoldsNothing {
  using Matrix = SlicedRows<Real, kCpuWidth>;

 public:
  ALWAYS_INLINE ProductOverFollowers(const Matrix& matrix, Real* room) : matrix_(matrix), room_(room) {}

  // The rows are put back in order first, so that the compiler can make vector code of `use` too.
  template <class Fetch, class Use>
  ALWAYS_INLINE void each_row(const Real* vector, Fetch fetch, Use use) const {
    multiply(matrix_, vector, room_);
    const Real* const sums = room_;
    const int followers = matrix_.followers;
    INDEPENDENT_PASSES
    for (int i = 0; i < followers; ++i) use(i, sums[i], fetch(i));
  }

  static ALWAYS_INLINE Real long_row(const Matrix& matrix, int slice, const Real* vector) {
    const auto [low, high] =
        add_up(matrix.blocks + matrix.starts[slice], matrix.blocks + matrix.starts[slice + 1], vector);
    return (low[0] + low[1]) + (high[0] + high[1]);
  }

 private:
  using Ties = Block<Real, kCpuWidth>;
  typedef Real Pair __attribute__((vector_size(2 * sizeof(Real))));
  struct Sums {  // of a slice's four lanes
    Pair low;
    Pair high;
  };

  const Matrix& matrix_;
  Real* const room_;

#if defined(__FMA__)
  // Four plain loads are as fast as a gather instruction, and much faster on some processors.
  static ALWAYS_INLINE Sums add_up(const Ties* block, const Ties* end, const Real* vector) {
    typedef Real Four __attribute__((vector_size(kCpuWidth * sizeof(Real))));
    Four sums = {};
    for (; block != end; ++block) {
      const unsigned long long low = block->column_pairs[0];
      const unsigned long long high = block->column_pairs[1];
      const Four said = {vector[unsigned(low)], vector[low >> 32], vector[unsigned(high)],
                         vector[high >> 32]};
      Four weights;
      __builtin_memcpy(&weights, block->weights, sizeof weights);
      if constexpr (sizeof(Real) == sizeof(double)) {
        sums = _mm256_fmadd_pd(weights, said, sums);
      } else {
        sums = _mm_fmadd_ps(weights, said, sums);
      }
    }
    if constexpr (sizeof(Real) == sizeof(double)) {
      return {_mm256_castpd256_pd128(sums), _mm256_extractf128_pd(sums, 1)};
    } else {
      return {Pair{sums[0], sums[1]}, Pair { sums[2], sums[3] }};
    }
  }
#else
  // Two at a time, since GCC keeps a vector in memory if it is wider than a register.
  static ALWAYS_INLINE Sums add_up(const Ties* block, const Ties* end, const Real* vector) {
    auto said = [=](unsigned long long columns) {
      return Pair{vector[unsigned(columns)], vector[columns >> 32]};
    };
    Sums sums = {};
    for (; block != end; ++block) {
      sums.low += Pair{block->weights[0], block->weights[1]} * said(block->column_pairs[0]);
      sums.high += Pair{block->weights[2], block->weights[3]} * said(block->column_pairs[1]);
    }
    return sums;
  }
#endif

  static NEVER_INLINE void multiply(const Matrix& matrix, const Real* vector, Real* result) {
    const Ties* const blocks = matrix.blocks;
    const int* const starts = matrix.starts;
    const int* rows = matrix.row_at;
    const auto [slices, hubs] = *matrix.counts;
    const Ties* block = blocks;
    for (int slice = 0; slice < slices; ++slice, rows += kCpuWidth) {
      const Ties* const end = blocks + starts[slice + 1];
      const auto [low, high] = add_up(block, end, vector);
      block = end;
      result[rows[0]] = low[0];
      result[rows[1]] = low[1];
      result[rows[2]] = high[0];
      result[rows[3]] = high[1];
    }
    for (int hub = 0; hub < hubs; ++hub)
      result[matrix.hubs[hub]] = long_row(matrix, matrix.slice_of_hub(hub), vector);
  }
};

// For games that share the matrix, with a game in each lane.
template <class Real>
class ProductOverGames : public HoldsNothing {
  using Matrix = SlicedRows<Real, kCpuWidth>;
  using F = Lanes<Real>;

 public:
  ALWAYS_INLINE ProductOverGames(const Matrix& matrix, Real*) : matrix_(matrix) {}

  template <class Fetch, class Use>
  ALWAYS_INLINE void each_row(const F* vector, Fetch fetch, Use use) const {
    const Matrix matrix = matrix_;
    const auto [slices, hubs] = *matrix.counts;
    for (int slice = 0; slice < slices; ++slice) {
      F sums[kCpuWidth];
      add_up(matrix, slice, vector, sums);
#pragma GCC unroll 4
      for (int lane = 0; lane < kCpuWidth; ++lane) {
        const int row = matrix.row_at[slice * kCpuWidth + lane];
        if (row < matrix.followers) use(row, sums[lane], fetch(row));
      }
    }
    for (int hub = 0; hub < hubs; ++hub)
      use(matrix.hubs[hub], long_row(matrix, matrix.slice_of_hub(hub), vector), fetch(matrix.hubs[hub]));
  }

  static NEVER_INLINE F long_row(const Matrix& matrix, int slice, const F* vector) {
    F sums[kCpuWidth];
    add_up(matrix, slice, vector, sums);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

 private:
  const Matrix& matrix_;

  static ALWAYS_INLINE void add_up(const Matrix& matrix, int slice, const F* vector, F (&sums)[kCpuWidth]) {
#pragma GCC unroll 4
    for (F& sum : sums) sum = 0;
    const auto* const end = matrix.blocks + matrix.starts[slice + 1];
    for (const auto* block = matrix.blocks + matrix.starts[slice]; block != end; ++block) {
#pragma GCC unroll 4
      for (int lane = 0; lane < kCpuWidth; ++lane)
        sums[lane] = multiply_add(F(block->weights[lane]), vector[block->column(lane)], sums[lane]);
    }
  }
};

}  // namespace stackjax::TARGET
