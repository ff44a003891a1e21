// When a search has come close enough. See `solvers/search/stopping.py`.
#pragma once

#include "numbers.h"

namespace stackjax::TARGET {

constexpr int kEnoughPasses = 3;  // trials that meet `tol`, after which a small move's digits are given up
constexpr double kInnerAccuracy = 0.05;  // of the residual aimed at, in the leaders' response

// What a residual is measured against, for a move of this size. The 1 is the problem's unit of opinion.
template <class F>
ALWAYS_INLINE F move_scale(F size) {
  return maximum(F(1), size);
}

// The residual to try for: `tol` alone could exceed a small move, whose digits gradients need.
template <class F>
ALWAYS_INLINE F target_residual(F tol, F size) {
  return minimum(tol * move_scale(size), maximum(tol, square_root(tol) / F(100)) * size);
}

// Update the count of trials that met `tol`.
template <class F>
ALWAYS_INLINE F count_passes(F tol, F size, F residual, F passes) {
  passes = where(residual <= tol, passes + F(1), minimum(passes, F(kEnoughPasses - 1)));
  return where(residual * move_scale(size) <= target_residual(tol, size), F(kEnoughPasses), passes);
}

}  // namespace stackjax::TARGET
