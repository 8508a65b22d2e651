// The losses of problems/losses.py. The switch is always predicted, so it costs less than a copy of each loop would.
#pragma once

#include "runs.h"

namespace vrjax {

enum class LossKind { kLogistic, kRegression, kMargin };  // the last two are ClippedQuadratic

// A target Y is a double, or one for each lane.
template <class V>
struct Loss {
  template <class T>
  static Loss of(const Call& call, const Runs& runs) {
    const Column<V, T> shape(call.in("width_and_cap"), runs);
    const auto kind = choice<LossKind>(call, "loss", {"logistic", "regression", "margin"});
    return shape ? Loss{kind, shape[0], shape[1], 1 / at_least(shape[0], splat<V>(kTiny))} : Loss{kind};
  }

  LossKind kind;
  V width{}, cap{}, curvature{};

  template <class Y>
  VR_INLINE V derivative(V z, Y y) const {
    return kind == LossKind::kLogistic ? -y / (1 + exponential(y * z)) : clipped((z - y) * curvature, y);
  }

  VR_INLINE V second_derivative(V z, V y) const {
    if (kind == LossKind::kLogistic) {
      const V tail = exponential(-magnitude(z));
      return tail / ((1 + tail) * (1 + tail));
    }
    const V c = (z - y) * curvature;
    return clipped(c, y) == c ? curvature : V{};
  }

  template <class Y>
  VR_INLINE V value(V z, Y y) const {
    if (kind == LossKind::kLogistic) return at_least(-y * z, V{}) + log_one_plus(exponential(-magnitude(z)));
    const V c = derivative(z, y);
    return c * (z - y - width / 2 * c);
  }

  template <class Y>
  VR_INLINE V conjugate(V c, Y y) const {
    if (kind != LossKind::kLogistic) return c * (width / 2 * c + y);
    const V share = clip(-y * c, V{}, splat<V>(1)), tiny = splat<V>(kTiny);
    return share * logarithm(at_least(share, tiny)) + (1 - share) * logarithm(at_least(1 - share, tiny));
  }

  // The c that solves c = derivative(z - step * c). `guess` is one at z - step * c.
  VR_INLINE V prox_derivative(V z, double y, V step, V guess) const {
    if (kind == LossKind::kLogistic) return -y * logistic_share(y * z, step, y * guess);
    return clipped((z - y) / at_least(width + step, splat<V>(kTiny)), y);
  }

 private:
  static constexpr double kTiny = 1e-300;

  template <class Y>
  VR_INLINE V clipped(V c, Y y) const {
    return kind == LossKind::kMargin ? -y * clip(-y * c, V{}, cap) : clip(c, -cap, cap);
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
