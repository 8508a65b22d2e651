// Dense and CSR rows behind one interface. Whatever the storage type T, arithmetic is in double.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

// What is read only once a pass should not push the coefficients out of the cache.
enum Reuse { kOnce = 0, kSoon = 3 };

template <Reuse kReuse = kOnce>
VR_INLINE void prefetch_range(const void* start, int64_t bytes) {
  constexpr int64_t kMostBytes = 2048;  // by then the hardware has seen the stream
  const char* first = static_cast<const char*>(start);
  bytes = std::min(bytes, kMostBytes);
  for (int64_t offset = 0; offset < bytes; offset += 64) __builtin_prefetch(first + offset, 0, kReuse);
  __builtin_prefetch(first + bytes, 0, kReuse);
}

template <class T>
struct DenseRow {
  const T* values;
  int64_t size;

  VR_INLINE int64_t column(int64_t entry) const { return entry; }

  template <Reuse kReuse = kOnce>
  VR_INLINE void prefetch() const {
    prefetch_range<kReuse>(values, size * sizeof(T));
  }

  // Calls visit(column, value) for each entry. The visits must not depend on each other.
  template <class F>
  VR_INLINE void each(F visit) const {
    const T* entries = values;
    const int64_t count = size;
#pragma omp simd
    for (int64_t k = 0; k < count; ++k) visit(k, double(entries[k]));
  }

  // The sum of value * at(column).
  template <class F>
  VR_INLINE auto dot(F at) const {
    using V = decltype(at(0));
    constexpr int kStride = kLanes / kWidth<V>;  // entries to a vector
    const auto product = [&](int64_t k) __attribute__((always_inline)) {
      if constexpr (kStride == 1) return double(values[k]) * at(k);
      else
        return per_lane<Lanes>([&](int l) { return values[k + l]; }) *
               per_lane<Lanes>([&](int l) { return at(k + l); });
    };
    Lanes a{}, b{}, c{}, d{};  // enough sums in flight to hide an addition's latency
    int64_t k = 0;
    for (; k + 4 * kStride <= size; k += 4 * kStride) {
      a += product(k), b += product(k + kStride), c += product(k + 2 * kStride), d += product(k + 3 * kStride);
    }
    if (k + 2 * kStride <= size) a += product(k), b += product(k + kStride), k += 2 * kStride;
    if (k + kStride <= size) c += product(k), k += kStride;
    V rest{};
    for (; k < size; ++k) rest += double(values[k]) * at(k);
    if constexpr (kStride == 1) return (a + b) + (c + d);
    else return total((a + b) + (c + d)) + rest;
  }
};

template <class T>
struct SparseRow {
  const T* values;
  const int32_t* columns;
  int64_t size;

  VR_INLINE int64_t column(int64_t entry) const { return columns[entry]; }

  template <Reuse kReuse = kOnce>
  VR_INLINE void prefetch() const {
    prefetch_range<kReuse>(values, size * sizeof(T));
    prefetch_range<kReuse>(columns, size * sizeof(int32_t));
  }

  template <class F>
  VR_INLINE void each(F visit) const {
    const auto [entries, places, count] = *this;
    for (int64_t k = 0; k < count; ++k) visit(places[k], double(entries[k]));
  }

  template <class F>
  VR_INLINE auto dot(F at) const {
    decltype(at(0)) even{}, odd{};
    int64_t k = 0;
    for (; k + 1 < size; k += 2) {
      even += double(values[k]) * at(columns[k]);
      odd += double(values[k + 1]) * at(columns[k + 1]);
    }
    if (k < size) even += double(values[k]) * at(columns[k]);
    return even + odd;
  }
};

// A column's worth of entries, which is long enough to be worth unrolling.
struct LongRow : SparseRow<double> {
  template <class F>
  VR_INLINE void each(F visit) const {
    const auto [entries, places, count] = static_cast<const SparseRow<double>&>(*this);
#pragma GCC unroll 4
    for (int64_t k = 0; k < count; ++k) visit(places[k], entries[k]);
  }

  template <class F>
  VR_INLINE double dot(F at) const {
    double sums[8] = {};
    int64_t k = 0;
    for (; k + 8 <= size; k += 8) {
#pragma GCC unroll 8
      for (int c = 0; c < 8; ++c) sums[c] += values[k + c] * at(columns[k + c]);
    }
    for (; k < size; ++k) sums[0] += values[k] * at(columns[k]);
    return ((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]));
  }
};

template <class T>
struct DenseRows {
  using Row = DenseRow<T>;
  using Stored = T;
  static constexpr bool kSparse = false;

  VR_APART DenseRows(const Call& call, int64_t run)
      : values(call.in("values").at<T>(run)), n(call.integer("n")), d(call.integer("d")) {}

  VR_INLINE Row operator[](int64_t i) const { return {values + i * d, d}; }
  int64_t entries() const { return n * d; }

  // Rows this short would leave most of a vector empty, so full passes give each lane a row of its own.
  static constexpr int64_t kNarrow = 7;

  // Column k of the rows from `first` on. Past `count` it is zero.
  VR_INLINE Lanes column(int64_t k, int64_t first, int64_t count) const {
    const T* top = values + first * d + k;
    if (count >= kLanes) return per_lane<Lanes>([&](int l) { return top[l * d]; });
    return per_lane<Lanes>([&](int l) { return l < count ? top[l * d] : 0; });
  }

  const T* values;
  int64_t n, d;
};

template <class T>
struct CsrRows {
  using Row = SparseRow<T>;
  using Stored = T;
  static constexpr bool kSparse = true;

  VR_APART CsrRows(const Call& call, int64_t run)
      : values(call.in("values").at<T>(run)),
        columns(call.in("columns").at<int32_t>(run)),
        offsets(call.in("offsets").at<int32_t>(run)),
        n(call.integer("n")),
        d(call.integer("d")) {}

  VR_INLINE Row operator[](int64_t i) const {
    return {values + offsets[i], columns + offsets[i], offsets[i + 1] - offsets[i]};
  }
  int64_t entries() const { return offsets[n]; }

  const T* values;
  const int32_t* columns;
  const int32_t* offsets;
  int64_t n, d;
};

// Calls f(std::type_identity<Rows>) with the call's row format and dtype.
template <class F>
void with_row_type(const Call& call, F f) {
  const bool is_double = call.in("values").is_double();
  if (call.in("columns")) {
    is_double ? f(std::type_identity<CsrRows<double>>{}) : f(std::type_identity<CsrRows<float>>{});
  } else {
    is_double ? f(std::type_identity<DenseRows<double>>{}) : f(std::type_identity<DenseRows<float>>{});
  }
}

}  // namespace vrjax
