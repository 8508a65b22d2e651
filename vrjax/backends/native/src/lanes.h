// Arithmetic written once for a value type V: a double for one run, or a vector with one run in each lane.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>

#if defined(__AVX2__)
#include <immintrin.h>
#endif

#include "inlining.h"

namespace vrjax {

#if defined(__AVX512F__)
constexpr int kLanes = 8;
#elif defined(__AVX2__)
constexpr int kLanes = 4;
#else
constexpr int kLanes = 2;
#endif

using Lanes = double __attribute__((vector_size(8 * kLanes)));

struct Block {
  Lanes v;
};  // keeps its alignment inside a container

template <class V>
constexpr int kWidth = sizeof(V) / sizeof(double);

template <class V>
VR_INLINE V splat(double x) {
  return x - V{};
}

VR_INLINE double lane(double v, int) { return v; }
VR_INLINE double lane(Lanes v, int l) { return v[l]; }
VR_INLINE void set_lane(double& v, int, double x) { v = x; }
VR_INLINE void set_lane(Lanes& v, int l, double x) { v[l] = x; }

// The value whose lane l is f(l).
template <class V, class F>
VR_INLINE V per_lane(F f) {
  V v{};
#pragma GCC unroll 8
  for (int l = 0; l < kWidth<V>; ++l) set_lane(v, l, f(l));
  return v;
}

// Lane l is values[first + l]. Past `count` it is `otherwise`.
template <class T>
VR_INLINE Lanes load_lanes(const T* values, int64_t first, int64_t count, double otherwise = 0) {
  if (count >= kLanes) return per_lane<Lanes>([&](int l) { return values[first + l]; });
  return per_lane<Lanes>([&](int l) { return l < count ? values[first + l] : otherwise; });
}

VR_INLINE bool any(bool flag) { return flag; }

template <class Mask>
  requires(sizeof(Mask) == sizeof(Lanes))
VR_INLINE bool any(Mask mask) {
#if defined(__AVX512F__)
  return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask);
#elif defined(__AVX2__)
  return _mm256_movemask_pd((__m256d)mask);
#else
  return mask[0] | mask[1];
#endif
}

VR_INLINE int count_at_most(Lanes values, double limit) {
#if defined(__AVX512F__)
  return __builtin_popcount(_mm512_cmp_pd_mask(values, splat<Lanes>(limit), _CMP_LE_OQ));
#elif defined(__AVX2__)
  return __builtin_popcount(_mm256_movemask_pd((__m256d)(values <= limit)));
#else
  return (values[0] <= limit) + (values[1] <= limit);
#endif
}

// These three pass on a NaN in their first argument, so that divergence shows.
template <class V>
VR_INLINE V at_least(V x, V low) {
  return x < low ? low : x;
}

template <class V>
VR_INLINE V at_most(V x, V high) {
  return high < x ? high : x;
}

#if defined(__AVX2__)
// The compiler would otherwise branch, on a sign that no predictor can learn.
VR_INLINE double at_least(double x, double low) { return _mm_max_pd(_mm_set1_pd(low), _mm_set1_pd(x))[0]; }
VR_INLINE double at_most(double x, double high) { return _mm_min_pd(_mm_set1_pd(high), _mm_set1_pd(x))[0]; }
#endif

template <class V>
VR_INLINE V clip(V x, V low, V high) {
  return at_most(at_least(x, low), high);
}

template <class V>
VR_INLINE V magnitude(V x) {
  return at_least(x, -x);
}

template <class V>
VR_INLINE V soft_threshold(V x, V threshold) {
  return x - clip(x, -threshold, threshold);
}

template <class V>
using BitsOf = std::conditional_t<kWidth<V> == 1, uint64_t, uint64_t __attribute__((vector_size(8 * kLanes)))>;

// std::bit_cast, which GCC 10 lacks.
template <class To, class From>
VR_INLINE To same_bits(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof(To));
  return to;
}

// exp(x) to a relative 4e-16, for x clipped to +-700. Unlike libm's it inlines and works across lanes.
template <class V>
VR_INLINE V exponential(V x) {
  constexpr double kRounder = 0x1.8p52 + 1023;  // leaves the biased exponent in the low bits
  x = clip(x, splat<V>(-700), splat<V>(700));
  const V shifted = x * 1.4426950408889634 + kRounder;
  const V k = shifted - kRounder;
  const V r = (x - k * 0.6931471803691238) - k * 1.9082149292705877e-10;
  // Taylor's series, grouped so that its multiplications run side by side.
  const V r2 = r * r, r4 = r2 * r2, r8 = r4 * r4;
  const V p0 = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
  const V p1 = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
  const V p2 = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
  const V series = (p0 + r4 * p1) + r8 * (p2 + r4 * (1. / 479001600));
  return series * same_bits<V>(same_bits<BitsOf<V>>(shifted) << 52);
}

// log(x) for a positive, normal x.
template <class V>
VR_INLINE V logarithm(V x) {
  // x = 2^k m, with m between sqrt(1/2) and sqrt(2); then log(m) = 2 atanh(s).
  const auto bits = same_bits<BitsOf<V>>(x), biased = (bits + 0x00095F619980C433u) >> 52;
  const V k = same_bits<V>(biased | 0x4330000000000000u) - (0x1p52 + 1023);
  const V m = same_bits<V>(bits - ((biased - 1023) << 52));
  const V s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
  const V low = (2 + s2 * (2. / 3)) + s4 * (2. / 5 + s2 * (2. / 7));
  const V high = (2. / 9 + s2 * (2. / 11)) + s4 * (2. / 13 + s2 * (2. / 15)) + s8 * (2. / 17 + s2 * (2. / 19));
  return k * 0.6931471805599453 + s * (low + s8 * high);
}

// log(1 + x) for 0 <= x <= 1, with the digits that the sum rounds away put back.
template <class V>
VR_INLINE V log_one_plus(V x) {
  const V sum = 1 + x;
  return logarithm(sum) + (x - (sum - 1)) * (2 - sum);
}

VR_INLINE double total(Lanes v) {
#pragma GCC unroll 3
  for (int half = kLanes / 2; half > 0; half /= 2) {
#pragma GCC unroll 4
    for (int l = 0; l < half; ++l) v[l] += v[l + half];
  }
  return v[0];
}

}  // namespace vrjax
