// The losses of problems/losses.py. The switch is always predicted, so it costs less than a copy of each loop would.
#pragma once

#include "runs.h"

namespace vrjax {

enum class LossKind { kLogistic, kPoisson, kRegression, kMargin };  // the last two are ClippedQuadratic

// A target Y is a double, or one for each lane.
template <class V>
struct Loss {
  template <class T>
  VR_APART static Loss of(const Call& call, const Runs& runs) {
    const Column<V, T> shape(call.in("width_and_cap"), runs);
    const auto kind = choice<LossKind>(call, "loss", {"logistic", "poisson", "regression", "margin"});
    return shape ? Loss{kind, shape[0], shape[1], 1 / at_least(shape[0], splat<V>(kTiny))} : Loss{kind};
  }

  LossKind kind;
  V width{}, cap{}, curvature{};

  template <class Y>
  VR_INLINE V derivative(V z, Y y) const {
    if (kind == LossKind::kLogistic) return -y / (1 + exponential(y * z));
    return kind == LossKind::kPoisson ? rate(z) - y : clipped((z - y) * curvature, y);
  }

  VR_INLINE V second_derivative(V z, V y) const {
    if (kind == LossKind::kLogistic) {
      const V tail = exponential(-magnitude(z));
      return tail / ((1 + tail) * (1 + tail));
    }
    if (kind == LossKind::kPoisson) return rate(z);
    const V c = (z - y) * curvature;
    return clipped(c, y) == c ? curvature : V{};
  }

  template <class Y>
  VR_INLINE V value(V z, Y y) const {
    if (kind == LossKind::kLogistic) return at_least(-y * z, V{}) + log_one_plus(exponential(-magnitude(z)));
    if (kind == LossKind::kPoisson) return poisson_value(z, y - V{});
    const V c = derivative(z, y);
    return c * (z - y - width / 2 * c);
  }

  template <class Y>
  VR_INLINE V conjugate(V c, Y y) const {
    const V tiny = splat<V>(kTiny);
    if (kind == LossKind::kPoisson) {
      const V mean = at_least(c + y, V{}), unit = y > 0 ? y : splat<V>(1);
      return c * (logarithm(unit) - 1) + mean * logarithm(at_least(mean / unit, tiny));
    }
    if (kind != LossKind::kLogistic) return c * (width / 2 * c + y);
    const V share = clip(-y * c, V{}, splat<V>(1));
    return share * logarithm(at_least(share, tiny)) + (1 - share) * logarithm(at_least(1 - share, tiny));
  }

  // The c that solves c = derivative(z - step * c). `guess` is one at z - step * c.
  VR_INLINE V prox_derivative(V z, double y, V step, V guess) const {
    if (kind == LossKind::kLogistic) return -y * logistic_share(y * z, step, y * guess);
    if (kind == LossKind::kPoisson) return poisson_rate(z + step * y, step) - y;
    return clipped((z - y) / at_least(width + step, splat<V>(kTiny)), y);
  }

 private:
  static constexpr double kTiny = 1e-300;

  template <class Y>
  VR_INLINE V clipped(V c, Y y) const {
    const Y sign = y < 0 ? splat<Y>(-1) : splat<Y>(1);  // the size of y is the margin
    return kind == LossKind::kMargin ? -sign * clip(-sign * c, V{}, cap) : clip(c, -cap, cap);
  }

  VR_APART static V rate(V z) { return exponential(z); }

  VR_APART static V poisson_value(V z, V y) {
    const V excess = z - logarithm(at_least(y, splat<V>(kTiny)));
    V series = splat<V>(1);  // of exp(excess) - 1 - excess, which near a perfect fit would cancel
    for (int k = 11; k > 2; --k) series = 1 + series * excess * (1. / k);
    return magnitude(excess) < 0.1 ? y * excess * excess / 2 * series : rate(z) - y * (1 + excess);
  }

  // exp(t) at the root of t + step * exp(t) = reach, as in Poisson.prox_derivative.
  VR_APART static V poisson_rate(V reach, V step) {
    const V log_step = logarithm(at_least(step, splat<V>(kTiny))), excess = reach + log_step;
    V t = excess > 1 ? logarithm(at_least(excess, splat<V>(1))) - log_step : reach;
    for (int iteration = 0; iteration < 8; ++iteration) {
      const V push = step * exponential(t), move = (t + push - reach) / (1 + push);
      t -= move;
      if (!any(move * move > 1e-16)) break;
    }
    return exponential(t);
  }

  // sigmoid(-t) at the root of t = margin + step * sigmoid(-t). It has the bounds of Logistic.prox_derivative,
  // but starts from the guess, takes Halley's steps, and stops when they are done.
  static VR_INLINE V logistic_share(V margin, V step, V guess) {
    const auto mirrored = margin + step / 2 < 0;
    margin = mirrored ? -(margin + step) : margin;
    const V lowest = at_least(margin, V{});
    V t = clip(mirrored ? -guess : guess, lowest, at_least(margin + step / 2, lowest));
    if (any(step > 30)) {  // where a poor guess could cost many steps
      t = at_least(lowest, per_lane<V>([&](int l) {
                     const double log_step = std::log(std::max(lane(step, l), 1.)), excess = log_step - lane(margin, l);
                     return excess > 1 ? log_step - std::log(2 * excess) : 0.;
                   }));
    }
    V tail;
    for (int iteration = 0; iteration < 16; ++iteration) {
      tail = 1 / (1 + exponential(t));
      const V first = tail * (1 - tail), second = first * (1 - 2 * tail);  // -d/dt and d2/dt2 of the tail
      const V residual = margin + step * tail - t, slope = 1 + step * first;
      const V move = residual * slope / at_least(slope * slope - residual * step * second / 2, slope * slope / 2);
      t = at_least(t + move, lowest);
      tail += move * (move * second / 2 - first);
      if (!any(move * move > 1e-10)) break;  // both series then miss only move^3
    }
    return mirrored ? 1 - tail : tail;
  }
};

}  // namespace vrjax
