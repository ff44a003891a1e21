// Dense linear algebra on a few unknowns, which every thread of a team does for itself.
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

// Invert a positive definite matrix in place, by Gauss-Jordan elimination.
template <class F, int kRoom>
ALWAYS_INLINE void invert_definite(F (&matrix)[kRoom][kRoom], int size) {
  for (int k = 0; k < size; ++k) {
    const F reciprocal = F(1) / matrix[k][k];
    matrix[k][k] = 1;
    for (int column = 0; column < size; ++column) matrix[k][column] = matrix[k][column] * reciprocal;
    for (int row = 0; row < size; ++row) {
      if (row == k) continue;
      const F factor = matrix[row][k];
      matrix[row][k] = 0;
      for (int column = 0; column < size; ++column) matrix[row][column] -= factor * matrix[k][column];
    }
  }
}

// Replace `rhs` by the solution of a general system, and return the determinant. The matrix is overwritten.
// Each lane chooses its own pivots.
template <class F, int kRoom>
NEVER_INLINE F solve_in_place(F (&matrix)[kRoom][kRoom], F* rhs, int size) {
  F determinant = 1;
  for (int k = 0; k < size; ++k) {
    for (int row = k + 1; row < size; ++row) {
      const auto is_larger = absolute(matrix[row][k]) > absolute(matrix[k][k]);
      auto swap = [&](F& a, F& b) {
        const F first = a;
        a = where(is_larger, b, a);
        b = where(is_larger, first, b);
      };
      for (int column = k; column < size; ++column) swap(matrix[k][column], matrix[row][column]);
      swap(rhs[k], rhs[row]);
      determinant = where(is_larger, -determinant, determinant);
    }
    determinant = determinant * matrix[k][k];
    for (int row = k + 1; row < size; ++row) {
      const F factor = matrix[row][k] / matrix[k][k];
      for (int column = k + 1; column < size; ++column) matrix[row][column] -= factor * matrix[k][column];
      rhs[row] -= factor * rhs[k];
    }
  }
  for (int k = size - 1; k >= 0; --k) {
    for (int column = k + 1; column < size; ++column) rhs[k] -= matrix[k][column] * rhs[column];
    rhs[k] = rhs[k] / matrix[k][k];
  }
  return determinant;
}

}  // namespace stackjax::TARGET
