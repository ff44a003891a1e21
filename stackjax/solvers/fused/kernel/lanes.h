// A number for each of several games, in a CPU's vector registers.
#pragma once

#include "numbers.h"

#if defined(__FMA__)
#include <immintrin.h>
#endif

namespace stackjax::TARGET {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

typedef float FloatVector __attribute__((vector_size(kVectorBytes)));
typedef double DoubleVector __attribute__((vector_size(kVectorBytes)));

FloatVector vector_of(float);
DoubleVector vector_of(double);

#if defined(__AVX512F__)
ALWAYS_INLINE FloatVector fused(FloatVector a, FloatVector b, FloatVector c) {
  return _mm512_fmadd_ps(a, b, c);
}
ALWAYS_INLINE DoubleVector fused(DoubleVector a, DoubleVector b, DoubleVector c) {
  return _mm512_fmadd_pd(a, b, c);
}
#elif defined(__FMA__)
ALWAYS_INLINE FloatVector fused(FloatVector a, FloatVector b, FloatVector c) {
  return _mm256_fmadd_ps(a, b, c);
}
ALWAYS_INLINE DoubleVector fused(DoubleVector a, DoubleVector b, DoubleVector c) {
  return _mm256_fmadd_pd(a, b, c);
}
#else
ALWAYS_INLINE FloatVector fused(FloatVector a, FloatVector b, FloatVector c) { return a * b + c; }
ALWAYS_INLINE DoubleVector fused(DoubleVector a, DoubleVector b, DoubleVector c) { return a * b + c; }
#endif

// Two vectors, so that each edge's index and weight are read once for both.
template <class Real>
struct Lanes {
  using Vector = decltype(vector_of(Real()));
  using Bits = decltype(Vector() < Vector());
  static constexpr int kPerVector = kVectorBytes / sizeof(Real);
  static constexpr int kCount = 2 * kPerVector;

  struct Mask {
    Bits low;
    Bits high;

    friend ALWAYS_INLINE Mask operator&&(Mask a, Mask b) { return {a.low & b.low, a.high & b.high}; }
    friend ALWAYS_INLINE Mask operator||(Mask a, Mask b) { return {a.low | b.low, a.high | b.high}; }
    friend ALWAYS_INLINE Mask operator!(Mask a) { return {~a.low, ~a.high}; }
    friend ALWAYS_INLINE bool any(Mask a) {
      const Bits either = a.low | a.high;
#if defined(__AVX512F__)
      return _mm512_test_epi32_mask(__m512i(either), __m512i(either)) != 0;
#elif defined(__FMA__)
      return _mm256_movemask_epi8(__m256i(either)) != 0;
#else
      bool found = false;
      for (int lane = 0; lane < kPerVector; ++lane) found |= either[lane] != 0;
      return found;
#endif
    }
  };

  Vector low;
  Vector high;

  Lanes() = default;
  ALWAYS_INLINE Lanes(Real value) : low(value - Vector{}), high(low) {}
  ALWAYS_INLINE Lanes(Vector first, Vector second) : low(first), high(second) {}

  friend ALWAYS_INLINE Lanes operator-(Lanes a) { return {-a.low, -a.high}; }
  friend ALWAYS_INLINE Lanes operator+(Lanes a, Lanes b) { return {a.low + b.low, a.high + b.high}; }
  friend ALWAYS_INLINE Lanes operator-(Lanes a, Lanes b) { return {a.low - b.low, a.high - b.high}; }
  friend ALWAYS_INLINE Lanes operator*(Lanes a, Lanes b) { return {a.low * b.low, a.high * b.high}; }
  friend ALWAYS_INLINE Lanes operator/(Lanes a, Lanes b) { return {a.low / b.low, a.high / b.high}; }
  friend ALWAYS_INLINE void operator+=(Lanes& a, Lanes b) { a = a + b; }
  friend ALWAYS_INLINE void operator-=(Lanes& a, Lanes b) { a = a - b; }
  friend ALWAYS_INLINE Mask operator<(Lanes a, Lanes b) { return {a.low < b.low, a.high < b.high}; }
  friend ALWAYS_INLINE Mask operator>(Lanes a, Lanes b) { return b < a; }
  friend ALWAYS_INLINE Mask operator<=(Lanes a, Lanes b) { return {a.low <= b.low, a.high <= b.high}; }
  friend ALWAYS_INLINE Mask operator>=(Lanes a, Lanes b) { return b <= a; }
  friend ALWAYS_INLINE Mask operator==(Lanes a, Lanes b) { return {a.low == b.low, a.high == b.high}; }
  friend ALWAYS_INLINE Mask operator!=(Lanes a, Lanes b) { return {a.low != b.low, a.high != b.high}; }

  friend ALWAYS_INLINE Lanes where(Mask condition, Lanes a, Lanes b) {
    return {condition.low ? a.low : b.low, condition.high ? a.high : b.high};
  }
  friend ALWAYS_INLINE Lanes multiply_add(Lanes a, Lanes b, Lanes c) {
    return {fused(a.low, b.low, c.low), fused(a.high, b.high, c.high)};
  }
  friend ALWAYS_INLINE Lanes square_root(Lanes a) {
    for (int lane = 0; lane < kPerVector; ++lane) {
      a.low[lane] = TARGET::square_root(a.low[lane]);
      a.high[lane] = TARGET::square_root(a.high[lane]);
    }
    return a;
  }
};

}  // namespace stackjax::TARGET
