// Anderson's acceleration of a fixed-point iteration. See `numerics/anderson.py`.
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

template <class Team>
class Anderson {
  using Real = typename Team::Real;
  using F = typename Team::F;

 public:
  Anderson(Arena& arena, Index room)
      : room_(room),
        last_step_(arena.take<F>(room)),
        last_image_(arena.take<F>(room)),
        residual_differences_(arena.take<F>(kMemory * room)),
        iterate_differences_(arena.take<F>(kMemory * room)) {}

  // The plain iteration proposed `step` from `point`, and `count` steps came before. Write a better point.
  NEVER_INLINE void extrapolate(const F* point, const F* step, int size, int count, F* better) {
    const int known = count < kMemory ? count : kMemory;
    const int slot = (count + kMemory - 1) % kMemory;
    Team::each(size, [&](int k) {
      better[k] = point[k] + step[k];
      if (count > 0) {
        residual_difference(slot)[k] = step[k] - last_step_[k];
        iterate_difference(slot)[k] = better[k] - last_image_[k];
      }
      last_step_[k] = step[k];
      last_image_[k] = better[k];
    });
    if (count == 0) return;

    F coefficients[kMemory];
    for (int other = 0; other < known; ++other) {
      gram_[slot][other] = gram_[other][slot] =
          inner(residual_difference(other), residual_difference(slot), size);
      coefficients[other] = inner(residual_difference(other), step, size);
    }
    solve_normal_equations(coefficients, known);
    Team::each(size, [&, differences = iterate_differences_, room = room_](int k) {
      F value = better[k];
      for (int other = 0; other < known; ++other)
        value -= coefficients[other] * differences[other * room + k];
      better[k] = value;
    });
  }

 private:
  static constexpr int kMemory = 4;
  // Much less, and round-off can decide which of several fixed points is reached.
  static constexpr Real kRidge = 64 * Limits<Real>::eps > Real(1e-6) ? 64 * Limits<Real>::eps : Real(1e-6);

  const Index room_;
  F* const last_step_;
  F* const last_image_;
  F* const residual_differences_;  // a ring
  F* const iterate_differences_;
  F gram_[kMemory][kMemory];  // of the residual differences

  ALWAYS_INLINE F* residual_difference(int slot) const { return residual_differences_ + slot * room_; }
  ALWAYS_INLINE F* iterate_difference(int slot) const { return iterate_differences_ + slot * room_; }

  static F inner(const F* a, const F* b, int size) {
    return sum_of<Team>(size, [&](int k) { return a[k] * b[k]; });
  }

  // With a ridge in proportion to each difference, so that one which is 0 gets a coefficient of 0.
  void solve_normal_equations(F* rhs, int size) const {
    F upper[kMemory][kMemory];
    for (int row = 0; row < size; ++row) {
      for (int column = row; column < size; ++column) upper[row][column] = gram_[row][column];
      upper[row][row] = gram_[row][row] * F(1 + kRidge) + F(Limits<Real>::tiny);
    }
    for (int k = 0; k < size; ++k) {
      for (int row = k + 1; row < size; ++row) {
        const F factor = upper[k][row] / upper[k][k];
        for (int column = row; column < size; ++column) upper[row][column] -= factor * upper[k][column];
        rhs[row] -= factor * rhs[k];
      }
    }
    for (int k = size - 1; k >= 0; --k) {
      for (int column = k + 1; column < size; ++column) rhs[k] -= upper[k][column] * rhs[column];
      rhs[k] = rhs[k] / upper[k][k];
    }
  }
};

}  // namespace stackjax::TARGET
