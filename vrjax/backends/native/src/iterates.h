// Ways to hold the coefficients x and the drift g (the table's mean, or the snapshot's gradient). All make the step
//
//     g += sum_j shift_j a_j;    x <- soft_threshold(keep x - gain (g + sum_j push_j a_j), gain l1)
//
// as begin(keep, gain), one add(a_j, push_j, shift_j) a row, then end(). They also sum the new iterates if asked.
#pragma once

#include <vector>

#include "pages.h"
#include "rows.h"

namespace vrjax {

template <class V>
struct Coordinate {
  V x, g, sum;
};

template <class V>
struct IterateSetup {
  int64_t d;
  V l1, l2;
  bool sums;

  // Catching up all coordinates this often costs O(1) a step, and keeps the deferred terms from growing.
  int64_t period() const { return std::max<int64_t>(d, 1024); }
};

template <class Row, class Cell>
VR_INLINE void prefetch_coordinates(const Row& row, const PagedVector<Cell>& cells) {
  constexpr size_t kCachedBytes = 1 << 18;  // beyond this, coordinates are unlikely to be in the nearest caches
  if constexpr (requires { row.columns; }) {
    // A plain loop: GCC finds that a function which only prefetches has no effect, and drops the call.
    const int64_t count = cells.size() * sizeof(Cell) > kCachedBytes ? row.size : 0;
#pragma GCC unroll 4
    for (int64_t k = 0; k < count; ++k) __builtin_prefetch(cells.data() + row.columns[k]);
  }
}

// Touches every coordinate at every step: for dense rows, and sparse ones that are not much longer than wide.
template <class V>
class EagerIterate {
 public:
  VR_APART explicit EagerIterate(const IterateSetup<V>& setup)
      : l1_(setup.l1),
        d_((setup.d + kBlock - 1) / kBlock * kBlock),
        sums_(setup.sums),
        has_l1_(any(l1_ > 0)),
        storage_(3 * d_ / kBlock) {
    x_ = reinterpret_cast<V*>(storage_.data()), g_ = x_ + d_, sum_ = g_ + d_;
  }

  void set(int64_t k, V x, V g) { x_[k] = x, g_[k] = g; }
  void settle() {}
  Coordinate<V> get(int64_t k) const { return {x_[k], g_[k], sum_[k]}; }

  template <class Row>
  VR_INLINE void prefetch(const Row&) const {}

  template <class Row>
  VR_INLINE V dot(const Row& row) const {
    return row.dot([x = x_](int64_t k) { return x[k]; });
  }

  // The product with keep x - gain g.
  template <class Row>
  VR_INLINE V drifted_dot(const Row& row, V keep, V gain) const {
    return row.dot([=, x = x_, g = g_](int64_t k) { return keep * x[k] - gain * g[k]; });
  }

  VR_INLINE void begin(V keep, V gain) {
    if (any(magnitude(keep) < 1e-6)) {  // add() divides by it
      for (int64_t k = 0; k < d_; ++k) x_[k] *= keep;
      keep = splat<V>(1);
    }
    keep_ = keep, gain_ = gain, reach_ = gain / keep;
  }

  template <class Row>
  VR_INLINE void add(const Row& row, V push, V shift, bool shifts) {
    const V move = reach_ * push;
    if (shifts) {
      row.each([=, x = x_, g = g_](int64_t k, double a) { x[k] -= move * a, g[k] += shift * a; });
    } else {
      row.each([=, x = x_](int64_t k, double a) { x[k] -= move * a; });
    }
  }

  VR_INLINE void end() {
    const Lanes keep = keep_ - Lanes{}, gain = gain_ - Lanes{}, threshold = gain_ * l1_ - Lanes{};
    const int64_t blocks = d_ / kBlock;
    Block *x = storage_.data(), *g = x + blocks;
    for (int64_t k = 0; k < blocks; ++k) x[k].v = soft_threshold(keep * x[k].v - gain * g[k].v, threshold);
    add_to_sums();
  }

  // All three in one sweep, for a batch of one dense row.
  template <class T>
  VR_INLINE void step(V keep, V gain, const DenseRow<T>& row, V push, V shift, bool shifts) {
    const V move = gain * (push + shift), threshold = gain * l1_;
    const auto sweep = [&](auto prox) __attribute__((always_inline)) {
      row.each([=, x = x_, g = g_](int64_t k, double a) {
        x[k] = prox((keep * x[k] - gain * g[k]) - move * a);
        if (shifts) g[k] += shift * a;
      });
    };
    // Plain selects, which the compiler can vectorise.
    if (has_l1_) sweep([=](V x) { return x - at_most<V>(at_least<V>(x, -threshold), threshold); });
    else sweep([](V x) { return x; });
    add_to_sums();
  }

 private:
  VR_INLINE void add_to_sums() {
    for (int64_t k = 0, count = sums_ ? d_ : 0; k < count; ++k) sum_[k] += x_[k];
  }

  static constexpr int kBlock = kLanes / kWidth<V>;  // coordinates in one vector

  V l1_, keep_{}, gain_{}, reach_{};
  int64_t d_;
  bool sums_, has_l1_;
  PagedVector<Block> storage_;
  V *x_, *g_, *sum_;
};

// SDCA's iterate is a function of g alone: x = -soft_threshold(g, l1) / l2.
template <class V>
class DualIterate {
 public:
  explicit DualIterate(const IterateSetup<V>& setup)
      : g_(setup.d), l1_(setup.l1), scale_(-1 / setup.l2), has_l1_(any(setup.l1 > 0)) {}

  void set(int64_t k, V, V g) { g_[k] = g; }
  void settle() {}
  Coordinate<V> get(int64_t k) const { return {scale_ * soft_threshold(g_[k], l1_), g_[k], V{}}; }

  template <class Row>
  VR_INLINE void prefetch(const Row& row) const {
    prefetch_coordinates(row, g_);
  }

  template <class Row>
  VR_INLINE V dot(const Row& row) const {
    if (has_l1_) return scale_ * row.dot([g = g_.data(), l1 = l1_](int64_t k) { return soft_threshold(g[k], l1); });
    return scale_ * row.dot([g = g_.data()](int64_t k) { return g[k]; });
  }

  VR_INLINE void begin(V, V) {}
  VR_INLINE void end() {}

  template <class Row>
  VR_INLINE void add(const Row& row, V, V shift, bool) {
    if (any(shift != 0)) row.each([shift, g = g_.data()](int64_t k, double a) { g[k] += shift * a; });
  }

 private:
  PagedVector<V> g_;
  V l1_, scale_;
  bool has_l1_;
};

}  // namespace vrjax
