// What sets the methods apart in the loop of steps.h: each has a rule, which overrides what differs from SGD's.
#pragma once

#include "iterates.h"
#include "losses.h"
#include "sag.h"

namespace vrjax {

template <class Row>
struct Example {
  Row row;
  int64_t index;
  double target, weight, squared_norm, importance;
};

// A step is x <- keep x - gain gradient, before the L1 threshold.
template <class V>
struct Gains {
  V keep, gain, of_intercept;
};

// The coefficients and the intercept, with the gains of the coming step.
template <class V, class Iterate>
struct Position {
  template <class Row>
  VR_INLINE V score(const Row& row) {
    return iterate.dot(row) + intercept.x;
  }

  // With push(j) = {push, shift} for row(j), as in iterates.h.
  template <class RowAt, class Push>
  VR_INLINE void step(int64_t batch, double boost, bool shifts, RowAt row, Push push) {
    V pushes{};
    const auto pushed = [&](int64_t j) __attribute__((always_inline)) {
      const auto [own, shift] = push(j);
      if (fits_intercept) pushes += own, intercept.g += shift;
      return std::pair(own, shift);
    };
    if constexpr (requires { iterate.step(gains.keep, gains.gain, row(0), pushes, pushes, shifts); }) {
      if (batch == 1) {
        const auto [own, shift] = pushed(0);
        iterate.step(gains.keep, gains.gain * boost, row(0), own, shift, shifts);
        return move_intercept(boost, pushes);
      }
    }
    iterate.begin(gains.keep, gains.gain * boost);
    for (int64_t j = 0; j < batch; ++j) {
      const auto [own, shift] = pushed(j);
      iterate.add(row(j), own, shift, shifts);
    }
    iterate.end();
    move_intercept(boost, pushes);
  }

  VR_INLINE void move_intercept(double boost, V pushes) {
    if (fits_intercept)
      intercept.x -= gains.of_intercept * boost * (intercept.g + pushes), intercept.sum += intercept.x;
  }

  Iterate iterate;
  bool fits_intercept;
  V l2;
  Coordinate<V> intercept{};
  Gains<V> gains{};
};

// Also SVRG's, whose table is the snapshot's and is only read.
template <class V>
struct SgdRule {
  static constexpr bool kWritesTable = false, kMayLearn = true, kTakesL1 = true;

  SgdRule(const Call&, const Runs&) {}

  template <class At>
  static VR_INLINE void set_step_size(At& at, V step_size) {
    const V keep = 1 / (1 + step_size * at.l2);
    at.gains = {keep, step_size * keep, at.fits_intercept ? step_size : V{}};
  }

  // `old` is the table's entry.
  template <class At, class Row>
  VR_INLINE V derivative(At& at, const Loss<V>& loss, const Example<Row>& example, V) const {
    return example.weight * loss.derivative(at.score(example.row), example.target);
  }

  // Along its row, from the weighted change of a derivative, and the part of that which the table's mean has taken.
  static VR_INLINE V push(V change, V shift) { return change - shift; }

  double boost() const { return 1; }
  void store() const {}
};

template <class V>
struct PegasosRule : SgdRule<V> {
  using SgdRule<V>::SgdRule;

  template <class At>
  static VR_INLINE void set_step_size(At& at, V step_size) {
    at.gains = {1 - step_size * at.l2, step_size, V{}};
  }
};

template <class V>
struct SagaRule : SgdRule<V> {
  using SgdRule<V>::SgdRule;
  static constexpr bool kWritesTable = true;
};

template <class V, class T>
struct SagRule : SagaRule<V> {
  static constexpr bool kTakesL1 = false;

  SagRule(const Call& call, const Runs& runs) : SagaRule<V>(call, runs), extras(call, runs) {}

  template <class At, class Row>
  VR_INLINE V derivative(At& at, const Loss<V>& loss, const Example<Row>& example, V) {
    const V score = at.score(example.row), derivative = example.weight * loss.derivative(score, example.target);
    extras.visit(example.index);
    if (extras.searches()) {
      const double weight = example.importance * example.weight,
                   squared_norm = example.squared_norm + at.fits_intercept;
      this->set_step_size(
          at, extras.search(loss, score, example.target, weight, example.importance * derivative, squared_norm));
    }
    return derivative;
  }

  static VR_INLINE V push(V, V) { return V{}; }  // it steps along the new mean alone
  double boost() const { return extras.boost; }
  void store() const { extras.store(); }

  SagExtras<V, T> extras;
};

// The derivative at the new point. `score` is what the row's would be, were its derivative to stay `old`.
template <class V, class Row>
VR_INLINE V implicit_derivative(const Loss<V>& loss, const Example<Row>& example, V score, V reach, V old) {
  return example.weight * loss.prox_derivative(score + reach * old, example.target, reach * example.weight, score);
}

template <class V>
struct PointSagaRule : SagaRule<V> {
  using SagaRule<V>::SagaRule;
  static constexpr bool kMayLearn = false, kTakesL1 = false;

  template <class At, class Row>
  VR_INLINE V derivative(At& at, const Loss<V>& loss, const Example<Row>& example, V old) const {
    const auto [keep, gain, of_intercept] = at.gains;
    const V score = at.iterate.drifted_dot(example.row, keep, gain) + (at.intercept.x - of_intercept * at.intercept.g);
    return implicit_derivative(loss, example, score, example.importance * (gain * example.squared_norm + of_intercept),
                               old);
  }
};

template <class V>
struct SdcaRule : SagaRule<V> {
  using SagaRule<V>::SagaRule;
  static constexpr bool kMayLearn = false;

  template <class At>
  static VR_INLINE void set_step_size(At& at, V step_size) {
    at.gains = {splat<V>(1), step_size, V{}};
  }

  template <class At, class Row>
  VR_INLINE V derivative(At& at, const Loss<V>& loss, const Example<Row>& example, V old) const {
    return implicit_derivative(loss, example, at.iterate.dot(example.row), at.gains.gain * example.squared_norm, old);
  }
};

}  // namespace vrjax
