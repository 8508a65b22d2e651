// The one loop behind every method: draw rows, find each one's new derivative, and step along the change.
#pragma once

#include <optional>

#include "deferred.h"
#include "learner.h"
#include "losses.h"
#include "rows.h"
#include "sag.h"

namespace vrjax {

enum class Rule { kSaga, kSnapshot, kPointSaga, kSgd, kPegasos, kSag, kSdca };

inline Rule rule_of(const Call& call) {
  return choice<Rule>(call, "rule", {"saga", "snapshot", "point_saga", "sgd", "pegasos", "sag", "sdca"});
}

template <class V, class Rows, class Iterate>
class Steps {
  using T = typename Rows::Stored;
  using Row = typename Rows::Row;

 public:
  Steps(const Call& call, const Runs& runs, const IterateSetup<V>& setup)
      : rule_(rule_of(call)),
        rows_(call, runs[0]),
        draws_(call, runs[0]),
        iterate_(setup),
        loss_(Loss<V>::template of<T>(call, runs)),
        sag_(call, runs),
        count_(*call.in("count").at<int32_t>(runs[0])),
        batch_(call.integer("batch_size")),
        fits_intercept_(call.integer("intercept")),
        is_scheduled_(call.in("step_sizes").size() > 1),
        writes_table_(call.out("table")),
        l2_(setup.l2),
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

  void run() {
    const int64_t d = rows_.d;
    for (int64_t k = 0; k < d; ++k) iterate_.set(k, params_[k], (drift_ ? drift_[k] : V{}) + tilt(k));
    intercept_ = {params_[d], drift_ ? drift_[d] : V{}, V{}};
    set_step_size(step_sizes_[0]);
    for (int64_t first = 0; first < count_; first += draws_.block_steps()) {
      run_block(first, std::min(draws_.block_steps(), count_ - first));
    }
    if (learner_) learner_->store();
    if (made_) made_[0] = count_, made_[1] = probes_;
    iterate_.settle();
    for (int64_t k = 0; k <= d; ++k) {
      const Coordinate<V> coordinate = k < d ? iterate_.get(k) : intercept_;
      params_.store(k, coordinate.x);
      if (drift_) drift_.store(k, coordinate.g - tilt(k));
      if (mean_) mean_.store(k, coordinate.sum / double(count_));
    }
    sag_.store();
  }

 private:
  struct Example {
    Row row;
    int64_t index;
    double target, weight, squared_norm, importance;
  };
  struct News { V derivative, old; };

  // Far enough ahead for memory to answer. The coordinates come later, since finding them reads the row.
  static constexpr int64_t kRowsAhead = 8, kCoordinatesAhead = 1;
  static constexpr bool kMayLearn = kWidth<V> == 1 && !std::is_same_v<Iterate, DualIterate<V>>;

  void run_block(int64_t first, int64_t steps) {
    const int64_t size = steps * batch_;
    draws_.next(steps);
    if (kMayLearn && learner_) learner_->prepare(first, steps, draws_.indices);
    // These loads are independent of each other, so in a loop of their own their cache misses overlap.
    for (int64_t j = 0; j < size; ++j) examples_[j] = example(draws_.indices[j], draws_.weights[j]);
    for (int64_t j = 0; j < std::min(kRowsAhead, size); ++j) fetch(examples_[j]);
    for (int64_t t = 0; t < steps; ++t) {
      if (is_scheduled_) set_step_size(step_sizes_[first + t]);
      for (int64_t j = 0, at = t * batch_; j < batch_; ++j, ++at) {
        if (at + kRowsAhead < size) fetch(examples_[at + kRowsAhead]);
        if (kMayLearn && learner_) pick(first + t, at, j);
        news_[j] = evaluate(examples_[at]);
        // Here, since the loads are idle while the derivative is computed.
        if (at + kCoordinatesAhead < size) iterate_.prefetch(examples_[at + kCoordinatesAhead].row);
      }
      if (kMayLearn && learner_) learn(&examples_[t * batch_]);
      step(&examples_[t * batch_]);
      if (kMayLearn && made_ && (first + t + 1) * batch_ + probes_ >= allowance_) return void(count_ = first + t + 1);
    }
  }

  VR_INLINE Example example(int64_t i, double importance) const {
    return {rows_[i], i, targets_[i], weights_ ? weights_[i] : 1., squared_norms_ ? squared_norms_[i] : 0., importance};
  }

  VR_INLINE void pick(int64_t step, int64_t at, int64_t slot) {
    const int64_t i = (picks_[slot] = learner_->pick(step, at)).index;
    if (i != examples_[at].index) [[unlikely]] examples_[at] = example(i, 0);
    examples_[at].importance = learner_->importance(step, examples_[at].index);
  }

  VR_INLINE void learn(const Example* batch) {
    for (int64_t j = 0; j < batch_; ++j) {
      const double change = lane(news_[j].derivative - news_[j].old, 0);
      const bool probes = made_ && picks_[j].probe != batch[j].index;
      const double squared_norm = probes ? probe(picks_[j].probe) : change * change * (batch[j].squared_norm + fits_intercept_);
      learner_->learn(picks_[j], batch[j].importance, squared_norm);
    }
  }

  __attribute__((noinline)) double probe(int64_t i) {
    const Example other = example(i, 0);
    const V derivative = other.weight * loss_.derivative(iterate_.dot(other.row) + intercept_.x, other.target);
    const double change = lane(derivative - (table_ ? table_[i] : V{}), 0);
    return ++probes_, change * change * (other.squared_norm + fits_intercept_);
  }

  V tilt(int64_t k) const { return tilt_ && k < rows_.d ? tilt_[k] : V{}; }

  VR_INLINE void fetch(const Example& example) const {
    example.row.prefetch();
    if (table_) table_.prefetch(example.index);
    if (kMayLearn && learner_) learner_->prefetch(example.index);
  }

  VR_INLINE void set_step_size(V step_size) {
    if (rule_ == Rule::kPegasos) {
      keep_ = 1 - step_size * l2_, gain_ = step_size;
    } else {
      keep_ = 1 / (1 + step_size * l2_), gain_ = step_size * keep_;
    }
    intercept_gain_ = fits_intercept_ ? step_size : V{};
  }

  // `score` is what the row's would be, were its derivative to stay as it is.
  VR_INLINE News implicit(const Example& example, V score, V reach, V old) const {
    return {example.weight * loss_.prox_derivative(score + reach * old, example.target, reach * example.weight, score), old};
  }

  VR_INLINE News evaluate(const Example& example) {
    const V old = table_ ? table_[example.index] : V{};
    if constexpr (std::is_same_v<Iterate, DualIterate<V>>) {
      const V reach = step_sizes_[0] * example.squared_norm, score = iterate_.dot(example.row);
      return implicit(example, score, reach, old);
    }
    if constexpr (requires { iterate_.drifted_dot(example.row, keep_, gain_); }) {
      if (rule_ == Rule::kPointSaga) {
        const V reach = example.importance * (gain_ * example.squared_norm + intercept_gain_);
        const V score = iterate_.drifted_dot(example.row, keep_, gain_) + (intercept_.x - intercept_gain_ * intercept_.g);
        return implicit(example, score, reach, old);
      }
    }
    const V score = iterate_.dot(example.row) + intercept_.x, derivative = example.weight * loss_.derivative(score, example.target);
    if (rule_ == Rule::kSag) {
      sag_.visit(example.index);
      if (sag_.searches()) {
        const double weight = example.importance * example.weight, squared_norm = example.squared_norm + fits_intercept_;
        set_step_size(sag_.search(loss_, score, example.target, weight, example.importance * derivative, squared_norm));
      }
    }
    return {derivative, old};
  }

  VR_INLINE void step(const Example* batch) {
    const bool shifts = writes_table_;
    iterate_.begin(keep_, gain_ * sag_.boost);
    V pushes{};
    for (int64_t j = 0; j < batch_; ++j) {
      const Example& example = batch[j];
      V push = (news_[j].derivative - news_[j].old) * (example.importance * per_draw_), shift{};
      if (shifts) {
        // Read again, so that an index drawn twice shifts the mean once.
        const V stored = table_[example.index];
        shift = (table_.store(example.index, news_[j].derivative) - stored) * per_term_;
        push = rule_ == Rule::kSag ? V{} : push - shift;  // only SAG steps along the new mean
      }
      iterate_.add(example.row, push, shift, shifts);
      if (fits_intercept_) pushes += push, intercept_.g += shift;
    }
    iterate_.end();
    if (fits_intercept_) {
      intercept_.x -= intercept_gain_ * sag_.boost * (intercept_.g + pushes);
      intercept_.sum += intercept_.x;
    }
  }

  const Rule rule_;
  const Rows rows_;
  Draws<T> draws_;
  Iterate iterate_;
  const Loss<V> loss_;
  SagExtras<V, T> sag_;
  int64_t count_;
  const int64_t batch_;
  const double per_draw_ = 1. / batch_, per_term_ = 1. / rows_.n;
  const bool fits_intercept_, is_scheduled_, writes_table_;
  const V l2_;
  const T *targets_, *weights_, *squared_norms_;
  const Column<V, T> step_sizes_, params_, drift_, tilt_, mean_, table_;
  Coordinate<V> intercept_{};
  V keep_{}, gain_{}, intercept_gain_{};
  std::vector<Example> examples_;
  std::vector<News> news_;
  std::optional<Learner> learner_;
  std::vector<Learner::Pick> picks_;
  int32_t* made_;  // the steps and the second gradients, where those can end the call early
  int64_t allowance_ = 0, probes_ = 0;
};

template <class V, class Rows>
void run_group(const Call& call, const Runs& runs) {
  using T = typename Rows::Stored;
  const Rows rows(call, runs[0]);
  const IterateSetup<V> setup{rows.d, Column<V, T>(call.in("l1"), runs)[0], Column<V, T>(call.in("l2"), runs)[0], bool(call.out("mean"))};
  if (rule_of(call) == Rule::kSdca) return Steps<V, Rows, DualIterate<V>>(call, runs, setup).run();
  if constexpr (Rows::kSparse) {
    // A vector of coordinates takes about a quarter of the time of one lazy catch-up.
    const bool is_wide = double(rows.d) * kWidth<V> / kLanes > 4. * rows.entries() / rows.n;
    if (!any(setup.l1 > 0) || rule_of(call) == Rule::kPointSaga) return Steps<V, Rows, LinearIterate<V>>(call, runs, setup).run();
    if (is_wide) return Steps<V, Rows, LazyIterate<V>>(call, runs, setup).run();
  }
  Steps<V, Rows, EagerIterate<V>>(call, runs, setup).run();
}

inline void take_steps(const Call& call) {
  Runs busy;
  for (int64_t run = 0; run < call.runs(); ++run) {
    if (*call.in("count").at<int32_t>(run) > 0) busy.push_back(run); else call.initialise_outputs(run);
  }
  std::vector<Runs> groups;
  if (call.in("leaves")) {  // a sampler that learns draws differently in each run
    for (int64_t run : busy) groups.push_back({run});
  } else {
    groups = group_runs(call, busy, {"stream", "steps", "count", "drawn", "order_key", "keep", "alias", "alias_weights", "visited"});
  }
  call.in_parallel(groups.size(), [&](int64_t task) {
    const Runs& runs = groups[task];
    for (int64_t run : runs) call.initialise_outputs(run);
    with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
      runs.size() == 1 ? run_group<double, Rows>(call, runs) : run_group<Lanes, Rows>(call, runs);
    });
  });
}

}  // namespace vrjax
