// What the loop of steps.h needs whatever its rule: the examples that it draws, and the arrays of its runs.
#pragma once

#include <optional>

#include "learner.h"
#include "rules.h"

namespace vrjax {

template <class V, class Rows>
class Feed {
 protected:
  using T = typename Rows::Stored;
  using Example = vrjax::Example<typename Rows::Row>;
  struct News {
    V derivative, old;
  };

  VR_APART Feed(const Call& call, const Runs& runs)
      : rows_(call, runs[0]),
        draws_(call, runs[0]),
        loss_(Loss<V>::template of<T>(call, runs)),
        count_(*call.in("count").at<int32_t>(runs[0])),
        batch_(call.integer("batch_size")),
        is_scheduled_(call.in("step_sizes").size() > 1),
        targets_(call.in("targets").at<T>(runs[0])),
        weights_(call.in("weights").at<T>(runs[0])),
        squared_norms_(call.in("squared_norms").at<T>(runs[0])),
        step_sizes_(call.in("step_sizes"), runs),
        params_(call.out("params"), runs),
        drift_(call.out("drift"), runs),
        tilt_(call.in("tilt"), runs),
        mean_(call.out("mean"), runs),
        table_(call.out("table") ? call.out("table") : call.in("table"), runs),
        examples_(draws_.indices.size()),
        news_(batch_),
        made_(call.out("made").at<int32_t>(runs[0])) {
    if (call.in("leaves")) learner_.emplace(call, runs[0], examples_.size()), picks_.resize(batch_);
    if (made_) allowance_ = *call.in("allowance").at<int32_t>(runs[0]);
  }

  VR_APART ~Feed() {}

  template <class Iterate>
  VR_APART void load(Position<V, Iterate>& at) const {
    for (int64_t k = 0; k < rows_.d; ++k) at.iterate.set(k, params_[k], (drift_ ? drift_[k] : V{}) + tilt(k));
    at.intercept = {params_[rows_.d], drift_ ? drift_[rows_.d] : V{}, V{}};
  }

  template <class Iterate>
  VR_APART void store(Position<V, Iterate>& at) const {
    if (learner_) learner_->store();
    if (made_) made_[0] = count_, made_[1] = probes_;
    at.iterate.settle();
    for (int64_t k = 0; k <= rows_.d; ++k) {
      const Coordinate<V> coordinate = k < rows_.d ? at.iterate.get(k) : at.intercept;
      params_.store(k, coordinate.x);
      if (drift_) drift_.store(k, coordinate.g - tilt(k));
      if (mean_) mean_.store(k, coordinate.sum / double(count_));
    }
  }

  // Fills `examples_` for a block of steps. With a sampler that learns they are a guess, which pick() puts right.
  VR_APART void draw(int64_t first, int64_t steps) {
    draws_.next(steps);
    if (learner_) learner_->prepare(first, steps, draws_.indices);
    // These loads are independent of each other, so in a loop of their own their cache misses overlap.
    for (int64_t j = 0; j < steps * batch_; ++j) examples_[j] = example(draws_.indices[j], draws_.weights[j]);
  }

  VR_INLINE Example example(int64_t i, double importance) const {
    return {rows_[i], i, targets_[i], weights_ ? weights_[i] : 1., squared_norms_ ? squared_norms_[i] : 0., importance};
  }

  VR_APART void pick(int64_t step, int64_t at, int64_t slot) {
    const int64_t i = (picks_[slot] = learner_->pick(step, at)).index;
    if (i != examples_[at].index) [[unlikely]]
      examples_[at] = example(i, 0);
    examples_[at].importance = learner_->importance(step, examples_[at].index);
  }

  template <class Iterate>
  VR_APART void learn(Position<V, Iterate>& at, const Example* batch) {
    for (int64_t j = 0; j < batch_; ++j) {
      V change = news_[j].derivative - news_[j].old;
      double squared_norm = batch[j].squared_norm;
      if (made_ && picks_[j].probe != batch[j].index) {
        const Example other = example(picks_[j].probe, 0);
        change =
            other.weight * loss_.derivative(at.score(other.row), other.target) - (table_ ? table_[other.index] : V{});
        squared_norm = other.squared_norm, ++probes_;
      }
      learner_->learn(picks_[j], batch[j].importance, lane(change * change, 0) * (squared_norm + at.fits_intercept));
    }
  }

  V tilt(int64_t k) const { return tilt_ && k < rows_.d ? tilt_[k] : V{}; }

  const Rows rows_;
  Draws<T> draws_;
  const Loss<V> loss_;
  int64_t count_;
  const int64_t batch_;
  const double per_draw_ = 1. / batch_, per_term_ = 1. / rows_.n;
  const bool is_scheduled_;
  const T *targets_, *weights_, *squared_norms_;
  const Column<V, T> step_sizes_, params_, drift_, tilt_, mean_, table_;
  std::vector<Example> examples_;
  std::vector<News> news_;
  std::optional<Learner> learner_;
  std::vector<Learner::Pick> picks_;
  int32_t* made_;  // the steps and the second gradients, where those can end the call early
  int64_t allowance_ = 0, probes_ = 0;
};

}  // namespace vrjax
