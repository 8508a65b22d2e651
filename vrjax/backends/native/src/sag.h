// What SAG adds to the table: the count of terms seen, and the line search of Sag._search.
#pragma once

#include <limits>

#include "losses.h"

namespace vrjax {

template <class V, class T>
class SagExtras {
 public:
  VR_APART SagExtras(const Call& call, const Runs& runs)
      : visited_(call.out("visited"), runs),
        seen_(call.out("seen"), runs),
        curvature_(call.out("log_curvature"), runs),
        n_(call.integer("n")) {
    if (seen_) count_ = lane(seen_[0], 0), boost = n_ / std::max(count_, 1.);
    if (curvature_) doublings_ = curvature_[0], decay_ = curvature_[1];
  }

  VR_INLINE void visit(int64_t i) {
    if (count_ < n_ && lane(visited_[i], 0) == 0) visited_.store(i, splat<V>(1)), boost = n_ / ++count_;
  }

  bool searches() const { return bool(curvature_); }

  // The step for the term `weight * loss`, whose derivative at `score` is `slope`.
  VR_APART V search(const Loss<V>& loss, V score, double target, double weight, V slope, double squared_norm) {
    const V value = weight * loss.value(score, target), gradient = slope * slope * squared_norm, one = splat<V>(1);
    V step_size = exponential((decay_ / n_ - doublings_) * 0.6931471805599453);
    while (true) {
      const V gain = step_size * gradient / 2,
              after = weight * loss.value(score - step_size * slope * squared_norm, target);
      const auto is_measurable = (gradient > 1e-8) & (gain > 8. * std::numeric_limits<T>::epsilon() * magnitude(value));
      const auto too_long = is_measurable & ((after <= value - gain) == 0) & (doublings_ < 100);
      if (!any(too_long)) break;
      step_size = too_long ? step_size / 2 : step_size, doublings_ += too_long ? one : V{};
    }
    decay_ += gradient > 1e-8 ? one : V{};
    doublings_ = at_least(decay_ >= n_ ? doublings_ - 1 : doublings_, splat<V>(-100)),
    decay_ = decay_ >= n_ ? V{} : decay_;
    return step_size;
  }

  void store() const {
    if (seen_) seen_.store(0, splat<V>(count_));
    if (curvature_) curvature_.store(0, doublings_), curvature_.store(1, decay_);
  }

  double boost = 1;  // n over the number of terms seen

 private:
  const Column<V, int8_t> visited_;
  const Column<V, int32_t> seen_, curvature_;
  const double n_;
  double count_ = 0;
  V doublings_{}, decay_{};
};

}  // namespace vrjax
