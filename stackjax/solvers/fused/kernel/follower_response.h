// The followers' best response, and its derivative. See `solvers/search/follower_response.py`.
//
// Given the neighbour difference h, they minimise ½ x+ᵀ M x+ + ½ ε |y|², where x+ = x0 + h y, over 0 ≤ y ≤ 1.
//
// - For a diagonal M, each has y = clip(-M x0 h / (M h² + ε), 0, 1).
// - For the collective objective, M = 11ᵀ, each has y = min(μ b, 1), where the multiplier μ is the root of
//   ε μ + Σ a min(μ b, 1) = |Σ x0|. Here a is how far a fully open follower brings that sum towards 0, ε is
//   the least of the followers', and b is a times that ε over the follower's own.
//
// At a kink, derivatives are those of the side on which y is free to move.
#pragma once

#include "problem.h"

namespace stackjax::TARGET {

// What a cotangent of the openness adds to those of the followers' parameters.
template <class F>
struct FollowerCotangents {
  F* x0;
  F* epsilon;
  F* M;
  F* openness;
  F* initial_sum;
};

template <class Team>
class FollowerResponse {
  using Real = typename Team::Real;
  using F = typename Team::F;
  using Mask = typename Team::Mask;

 public:
  F* const h;  // the caller writes this first

  FollowerResponse(Arena& arena, const Problem<Team>& problem)
      : h(arena.take<F>(problem.followers())),
        problem_(problem),
        a_(arena.take<F>(problem.is_collective ? problem.followers() : 0)),
        b_(problem.epsilon.length == 1 ? a_ : arena.take<F>(problem.followers())) {}

  // Replace the guess y by the best response.
  NEVER_INLINE void respond(F* y) {
    if (has_multiplier()) find_multiplier(y);
    write(y, F(0) == F(0));
  }

  // A fixed amount of work towards that, in the active lanes. Returns whether it reached the response.
  NEVER_INLINE Mask approach(F* y, Mask active) {
    Mask reached = F(0) == F(0);
    if (has_multiplier()) {
      const F first = first_newton_step(y);
      multiplier_ = newton_step(first);
      reached = absolute(multiplier_ - first) <= F(4 * Limits<Real>::eps) * multiplier_;
    }
    write(y, active);
    return reached;
  }

  // Prepare `pull_back` at the response y.
  void linearise(const F* y) {
    if (has_multiplier()) find_multiplier(y);
  }

  // From a cotangent of y to that of h. If there are `others`, it adds to those too.
  NEVER_INLINE void pull_back(const F* y_bar, F* h_bar, const FollowerCotangents<F>* others = nullptr) const {
    if (problem_.has_fixed_openness) {
      Team::each(problem_.followers(), [&](int i) {
        h_bar[i] = 0;
        if (others) others->openness[i] += y_bar[i];
      });
    } else if (problem_.is_collective) {
      pull_back_collective(y_bar, h_bar, others);
    } else {
      pull_back_individual(y_bar, h_bar, others);
    }
  }

 private:
  const Problem<Team>& problem_;
  F* const a_;
  F* const b_;
  F least_epsilon_ = 0;
  F multiplier_ = 0;

  bool has_multiplier() const { return problem_.is_collective && !problem_.has_fixed_openness; }

  // Whether follower i's neighbours pull against this offset from the target.
  ALWAYS_INLINE Mask gains_by_opening(F offset, int i) const {
    return where(offset >= F(0), h[i], -h[i]) <= F(0);
  }

  ALWAYS_INLINE F curvature(int i) const { return problem_.M[i] * h[i] * h[i] + problem_.epsilon[i]; }
  ALWAYS_INLINE F unclipped(int i) const { return -problem_.M[i] * problem_.x0[i] * h[i] / curvature(i); }

  void write(F* y, Mask active) const {
    const int N = problem_.followers();
    const F multiplier = multiplier_;
    if (problem_.has_fixed_openness) {
      copy<Team>(y, problem_.openness, N);
    } else if (problem_.is_collective) {
      Team::each(N, [=, b = b_](int i) { y[i] = where(active, clip(multiplier * b[i], F(0), F(1)), y[i]); });
    } else {
      Team::each(N, [&](int i) { y[i] = where(active, clip(unclipped(i), F(0), F(1)), y[i]); });
    }
  }

  // The equation is concave and piecewise linear in μ. So Newton's first step lands at or below the root,
  // and the rest climb to it in finitely many steps.
  void find_multiplier(const F* guess) {
    multiplier_ = first_newton_step(guess);
    for (Mask rising = multiplier_ == multiplier_; any(rising);) {
      const F next = where(rising, newton_step(multiplier_), multiplier_);
      rising = next > multiplier_;
      multiplier_ = next;
    }
    multiplier_ = maximum(multiplier_, F(0));
  }

  F first_newton_step(const F* guess) {
    const Weight<F> epsilon = problem_.epsilon;
    const F least = epsilon.template least<Team>();
    const F against = where(problem_.initial_sum >= F(0), F(-1), F(1));
    Team::each(problem_.followers(), [=, h = h, a = a_, b = b_](int i) {
      const F pull = against * h[i];
      a[i] = where(pull < F(0), F(0), pull);
      if (epsilon.length > 1) b[i] = a[i] * (least / epsilon[i]);
    });
    least_epsilon_ = least;
    return root_given([&](int i) { return guess[i] >= F(1); });
  }

  NEVER_INLINE F newton_step(F multiplier) const {
    return root_given([&](int i) { return multiplier * b_[i] > F(1); });
  }

  // Given which followers have y = 1, the equation is linear in μ.
  template <class IsSaturated>
  ALWAYS_INLINE F root_given(IsSaturated is_saturated) const {
    F constant = 0;
    F slope = 0;
    Team::each(problem_.followers(), [&](int i) {
      const Mask saturated = is_saturated(i);
      constant += where(saturated, a_[i], F(0));
      slope += where(saturated, F(0), a_[i] * b_[i]);
    });
    return (absolute(problem_.initial_sum) - Team::total(constant)) / (least_epsilon_ + Team::total(slope));
  }

  void pull_back_individual(const F* y_bar, F* h_bar, const FollowerCotangents<F>* others) const {
    Team::each(problem_.followers(), [&](int i) {
      const F x0 = problem_.x0[i];
      const F M = problem_.M[i];
      const F y = unclipped(i);
      const Mask is_free = gains_by_opening(x0, i) && !(y < F(0)) && !(y > F(1));
      const F scaled = where(is_free, y_bar[i], F(0)) / curvature(i);
      h_bar[i] = -scaled * M * (x0 + F(2) * y * h[i]);
      if (!others) return;
      others->x0[i] -= scaled * M * h[i];
      others->epsilon[i] -= scaled * y;
      others->M[i] -= scaled * h[i] * (x0 + y * h[i]);
    });
  }

  // The multiplier's equation has the cotangent κ = Σ ȳ b / (ε + Σ a b), over the followers with y < 1.
  void pull_back_collective(const F* y_bar, F* h_bar, const FollowerCotangents<F>* others) const {
    const F multiplier = multiplier_;
    F along_b = 0;
    F slope = 0;
    Team::each(problem_.followers(), [&](int i) {
      const F b = where(multiplier * b_[i] > F(1), F(0), b_[i]);
      along_b += y_bar[i] * b;
      slope += a_[i] * b;
    });
    const F kappa = Team::total(along_b) / (least_epsilon_ + Team::total(slope));
    const F sign = where(problem_.initial_sum >= F(0), F(1), F(-1));
    const Weight<F> epsilon = problem_.epsilon;
    Team::each(problem_.followers(), [&](int i) {
      const F y = multiplier * b_[i];
      const F y_per_a = epsilon.length == 1 ? multiplier : multiplier * (least_epsilon_ / epsilon[i]);
      const F a_bar = where(y > F(1), -kappa, y_bar[i] * y_per_a - F(2) * kappa * y);
      h_bar[i] = where(gains_by_opening(sign, i), -sign * a_bar, F(0));
      if (others) others->epsilon[i] -= where(y > F(1), F(0), (y_bar[i] - kappa * a_[i]) * y / epsilon[i]);
    });
    if (others) Team::each(1, [&](int) { *others->initial_sum += sign * kappa; });
  }
};

}  // namespace stackjax::TARGET
