// The losses of problems/losses.py. The switch is always predicted, so it costs less than a copy of each loop would.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

enum class LossKind { kSquared, kLogistic, kHinge };

inline LossKind loss_kind(const Call& call) { return choice<LossKind>(call, "loss", {"squared", "logistic", "hinge"}); }

template <class V>
struct Loss {
  LossKind kind;

  VR_INLINE V derivative(V z, double y) const {
    switch (kind) {
      case LossKind::kSquared: return z - y;
      case LossKind::kLogistic: return -y / (1 + exponential(y * z));
      case LossKind::kHinge: return y * z < 1 ? splat<V>(-y) : V{};
    }
    __builtin_unreachable();
  }

  // The c that solves c = derivative(z - step * c).
  VR_INLINE V prox_derivative(V z, double y, V step) const {
    switch (kind) {
      case LossKind::kSquared: return (z - y) / (1 + step);
      case LossKind::kLogistic: return -y * logistic_share(y * z, step);
      case LossKind::kHinge: return -y * ramp(1 - y * z, step);
    }
    __builtin_unreachable();
  }

 private:
  // clip(x / width, 0, 1), also for a width of 0.
  static VR_INLINE V ramp(V x, V width) { return clip(x / at_least(width, splat<V>(1e-300)), V{}, splat<V>(1)); }

  // sigmoid(-t) at the root of t = margin + step * sigmoid(-t). It starts as Logistic.prox_derivative does, but
  // takes Halley's steps and stops when they are done.
  static V logistic_share(V margin, V step) {
    const auto mirrored = margin + step / 2 < 0;
    margin = mirrored ? -(margin + step) : margin;
    V t = at_least(margin, V{});
    if (any(step > 30)) {
      t = at_least(t, per_lane<V>([&](int l) {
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
      t += move;
      tail += move * (move * second / 2 - first);
      if (!any(move * move > 1e-10)) break;  // both series then miss only move^3
    }
    return mirrored ? 1 - tail : tail;
  }
};

}  // namespace vrjax
