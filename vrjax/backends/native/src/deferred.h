// The iterates of iterates.h for sparse rows, where a step costs O(non-zeros of the row).
#pragma once

#include "iterates.h"

namespace vrjax {

// The running quantities of the two deferred forms, in which x = scale * u and u drifts by -g a unit of time.
template <class V>
struct Time {
  V scale = splat<V>(1), now{};
  V scales{}, scaled_times{};  // the sums over the steps of scale, and of scale * now

  // Below this, dividing by the scale would cost the sum of iterates its digits.
  bool can_shrink(V keep, bool sums) const { return !any(scale * keep < (sums ? 1e-3 : 1e-100)); }

  VR_INLINE void tick(V duration) { now += duration, scales += scale, scaled_times += scale * now; }
};

template <class V>
struct alignas(2 * sizeof(V)) Pair {
  V u, g;
  VR_INLINE Pair& operator+=(const Pair& other) { return u += other.u, g += other.g, *this; }
  VR_INLINE friend Pair operator+(Pair a, const Pair& b) { return a += b; }
  VR_INLINE friend Pair operator*(double a, const Pair& b) { return {a * b.u, a * b.g}; }
};

// For one run, a pair is one 16-byte vector: one load, one multiply-add, one store.
using DoublePair = double __attribute__((vector_size(16)));
VR_INLINE double first(DoublePair pair) { return pair[0]; }
VR_INLINE double second(DoublePair pair) { return pair[1]; }
VR_INLINE Lanes first(const Pair<Lanes>& pair) { return pair.u; }
VR_INLINE Lanes second(const Pair<Lanes>& pair) { return pair.g; }

// Sparse rows without L1. The step is linear, so x = scale * (u - now * g) holds with no catching up at all.
template <class V>
class LinearIterate {
 public:
  VR_APART explicit LinearIterate(const IterateSetup<V>& setup)
      : cells_(setup.d), offsets_(setup.sums ? setup.d : 0), period_(setup.period()), sums_(setup.sums) {}

  void set(int64_t k, V x, V g) { cells_[k] = Cell{x, g}; }
  Coordinate<V> get(int64_t k) const { return {first(cells_[k]), second(cells_[k]), sums_ ? offsets_[k] : V{}}; }

  VR_APART void settle(V keep = splat<V>(1)) {
    const Time<V> time = time_;
    for (size_t k = 0; k < cells_.size(); ++k) {
      const V u = first(cells_[k]), g = second(cells_[k]);
      if (sums_) offsets_[k] += time.scales * u - time.scaled_times * g;
      cells_[k] = Cell{keep * time.scale * (u - time.now * g), g};
    }
    time_ = {}, steps_ = 0;
  }

  template <class Row>
  VR_INLINE void prefetch(const Row& row) const {
    prefetch_coordinates(row, cells_);
  }

  template <class Row>
  VR_INLINE V dot(const Row& row) const {
    const Cell sum = sums(row);
    return time_.scale * (first(sum) - time_.now * second(sum));
  }

  template <class Row>
  VR_INLINE V drifted_dot(const Row& row, V keep, V gain) const {
    const Cell sum = sums(row);
    return keep * time_.scale * first(sum) - (keep * time_.scale * time_.now + gain) * second(sum);
  }

  VR_INLINE void begin(V keep, V gain) {
    if (steps_ < period_ && time_.can_shrink(keep, sums_)) time_.scale *= keep;
    else settle(keep);
    duration_ = gain / time_.scale;
  }

  template <class Row>
  VR_INLINE void add(const Row& row, V push, V shift, bool) {
    const Cell change{time_.now * shift - duration_ * push, shift};
    row.each([change, cells = cells_.data()](int64_t k, double a) { cells[k] += a * change; });
    if (sums_) {  // the sum so far, offset + scales u - scaled_times g, must not move
      const V correction = time_.scaled_times * shift - time_.scales * first(change);
      row.each([correction, offsets = offsets_.data()](int64_t k, double a) { offsets[k] += a * correction; });
    }
  }

  VR_INLINE void end() { time_.tick(duration_), ++steps_; }

 private:
  using Cell = std::conditional_t<kWidth<V> == 1, DoublePair, Pair<V>>;

  template <class Row>
  VR_INLINE Cell sums(const Row& row) const {
    return row.dot([cells = cells_.data()](int64_t k) { return cells[k]; });
  }

  PagedVector<Cell> cells_;
  std::vector<V> offsets_;
  Time<V> time_;
  V duration_{};
  int64_t steps_ = 0, period_;
  bool sums_;
};

// Sparse rows with L1. A coordinate remembers the step it has reached, and catches up when a row reads it.
template <class V>
class LazyIterate {
 public:
  VR_APART explicit LazyIterate(const IterateSetup<V>& setup)
      : cells_(setup.d), sums_(setup.sums ? setup.d : 0), history_(setup.period() + 1), l1_(setup.l1) {}

  void set(int64_t k, V x, V g) { cells_[k] = {x, g, 0}; }
  Coordinate<V> get(int64_t k) const { return {cells_[k].u, cells_[k].g, sums_.empty() ? V{} : sums_[k]}; }

  VR_APART void settle(V keep = splat<V>(1)) {
    for (size_t k = 0; k < cells_.size(); ++k) {
      cells_[k].u = keep * time_.scale * (sums_.empty() ? catch_up<false>(k) : catch_up<true>(k));
      cells_[k].step = 0;
    }
    time_ = {}, steps_ = 0;
  }

  template <class Row>
  VR_INLINE void prefetch(const Row& row) const {
    prefetch_coordinates(row, cells_);
  }

  template <class Row>
  VR_APART V dot(const Row& row) {
    if (sums_.empty()) return time_.scale * row.dot([this](int64_t k) { return catch_up<false>(k); });
    return time_.scale * row.dot([this](int64_t k) { return catch_up<true>(k); });
  }

  VR_INLINE void begin(V keep, V gain) {
    const bool has_room = steps_ + 1 < int64_t(history_.size());
    if (has_room && time_.can_shrink(keep, !sums_.empty())) time_.scale *= keep;
    else settle(keep);
    duration_ = gain / time_.scale;
  }

  // dot() has just brought these coordinates up to date. This step's threshold is left to the next catch-up.
  template <class Row>
  VR_INLINE void add(const Row& row, V push, V shift, bool) {
    const V move = duration_ * push;
    row.each([=, cells = cells_.data()](int64_t k, double a) { cells[k].u -= move * a, cells[k].g += shift * a; });
  }

  VR_INLINE void end() {
    time_.tick(duration_);
    history_[++steps_] = {time_.now, time_.scales, time_.scaled_times};
  }

 private:
  struct Cell {
    V u, g;
    int64_t step;
  };
  struct Moment {
    V time, scales, scaled_times;
  };

  template <bool kSums>
  VR_INLINE V catch_up(int64_t k) {
    Cell& cell = cells_[k];
    const Moment& then = history_[cell.step];
    const V elapsed = time_.now - then.time, old = cell.u;
    // Many steps equal one long step, unless the coordinate passes through zero on the way.
    V u = soft_threshold(old - elapsed * cell.g, elapsed * l1_);
    const V overshoot = kSums ? splat<V>(1) : magnitude(cell.g) - l1_;
    if (__builtin_expect(any((old * u <= 0) & (old != 0) & (overshoot > 0)), false)) {
      u = per_lane<V>([&](int l) { return replay(k, l); });
    } else if constexpr (kSums) {
      const V scales = time_.scales - then.scales, speed = (old - u) / at_least(elapsed, splat<V>(1e-300));
      sums_[k] += old * scales - speed * (time_.scaled_times - then.scaled_times - then.time * scales);
    }
    cell.step = steps_;
    return cell.u = u;
  }

  // The exact path of one lane's coordinate: a line, the step that meets zero, and so on at most twice more.
  VR_APART double replay(int64_t k, int l) {
    const double g = lane(cells_[k].g, l), l1 = lane(l1_, l);
    const auto time = [&](int64_t t) { return lane(history_[t].time, l); };
    const auto scales = [&](int64_t from, int64_t to) { return lane(history_[to].scales - history_[from].scales, l); };
    double u = lane(cells_[k].u, l), sum = 0;
    for (int64_t t = cells_[k].step; t < steps_;) {
      const double speed = u == 0 ? soft_threshold(g, l1) : g + std::copysign(l1, u);
      const auto has_met_zero = [&](int64_t at) { return u != 0 && (u - (time(at) - time(t)) * speed) * u <= 0; };
      int64_t last = has_met_zero(steps_) ? t : steps_;
      for (int64_t met = has_met_zero(t + 1) ? t + 1 : steps_; last + 1 < met;) {
        const int64_t middle = (last + met) / 2;
        (has_met_zero(middle) ? met : last) = middle;
      }
      const double scaled_times = lane(history_[last].scaled_times - history_[t].scaled_times, l);
      sum += u * scales(t, last) - speed * (scaled_times - time(t) * scales(t, last));
      u -= (time(last) - time(t)) * speed;
      if (last == steps_) break;
      const double duration = time(last + 1) - time(last);
      u = soft_threshold(u - duration * g, duration * l1);
      sum += u * scales(last, last + 1);
      t = last + 1;
    }
    if (!sums_.empty()) set_lane(sums_[k], l, lane(sums_[k], l) + sum);
    return u;
  }

  PagedVector<Cell> cells_;
  std::vector<V> sums_;
  std::vector<Moment> history_;
  V l1_, duration_{};
  Time<V> time_;
  int64_t steps_ = 0;
};

}  // namespace vrjax
