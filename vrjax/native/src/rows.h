// Dense and CSR rows behind one interface. Whatever the storage type T, arithmetic is in double.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

VR_INLINE void prefetch_range(const void* start, int64_t bytes) {
  constexpr int64_t kMostBytes = 2048;  // by then the hardware has seen the stream
  const char* first = static_cast<const char*>(start);
  bytes = std::min(bytes, kMostBytes);
  for (int64_t offset = 0; offset < bytes; offset += 64) __builtin_prefetch(first + offset);
  __builtin_prefetch(first + bytes);
}

template <class T>
struct DenseRow {
  const T* values;
  int64_t size;

  VR_INLINE void prefetch() const { prefetch_range(values, size * sizeof(T)); }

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
    constexpr int kChains = kWidth<V> == 1 ? 4 * kLanes : 4;  // enough sums in flight to hide an addition's latency
    V total{};
    int64_t k = 0;
    if (size >= kChains) {
      V chains[kChains] = {};
      for (; k + kChains <= size; k += kChains) {
#pragma omp simd
        for (int c = 0; c < kChains; ++c) chains[c] += double(values[k + c]) * at(k + c);
      }
      for (int half = kChains / 2; half > 0; half /= 2) {
        for (int c = 0; c < half; ++c) chains[c] += chains[c + half];
      }
      total = chains[0];
    }
    for (; k < size; ++k) total += double(values[k]) * at(k);
    return total;
  }
};

template <class T>
struct SparseRow {
  const T* values;
  const int32_t* columns;
  int64_t size;

  VR_INLINE void prefetch() const {
    prefetch_range(values, size * sizeof(T));
    prefetch_range(columns, size * sizeof(int32_t));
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

template <class T>
struct DenseRows {
  using Row = DenseRow<T>;
  using Stored = T;
  static constexpr bool kSparse = false;

  DenseRows(const Call& call, int64_t run)
      : values(call.in("values").at<T>(run)), n(call.integer("n")), d(call.integer("d")) {}

  VR_INLINE Row operator[](int64_t i) const { return {values + i * d, d}; }
  int64_t entries() const { return n * d; }

  const T* values;
  int64_t n, d;
};

template <class T>
struct CsrRows {
  using Row = SparseRow<T>;
  using Stored = T;
  static constexpr bool kSparse = true;

  CsrRows(const Call& call, int64_t run)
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
