// The one loop behind every method: draw rows, find each one's new derivative, and step along the change.
#pragma once

#include "draws.h"
#include "iterates.h"
#include "losses.h"
#include "rows.h"

namespace vrjax {

enum class Rule { kSaga, kSnapshot, kPointSaga };

// One array of each of the runs that share a loop, read and written across the lanes.
template <class V, class T>
class Column {
 public:
  // Spare lanes repeat the last run: they compute and store the very same numbers.
  Column(const Operand& operand, const std::vector<int64_t>& runs) {
    for (size_t l = 0; l < kWidth<V>; ++l) data_[l] = operand.at<T>(runs[std::min(l, runs.size() - 1)]);
  }

  explicit operator bool() const { return data_[0] != nullptr; }
  VR_INLINE V operator[](int64_t i) const { return per_lane<V>([&](int l) { return data_[l][i]; }); }

  // Returns the value as it was stored, so that a mean kept beside the array follows it exactly.
  VR_INLINE V store(int64_t i, V value) const {
    for (int l = 0; l < kWidth<V>; ++l) data_[l][i] = T(lane(value, l));
    if constexpr (std::is_same_v<T, double>) return value;
    return per_lane<V>([&](int l) { return T(lane(value, l)); });
  }

  VR_INLINE void prefetch(int64_t i) const {
    for (int l = 0; l < kWidth<V>; ++l) __builtin_prefetch(data_[l] + i);
  }

 private:
  T* data_[kWidth<V>];
};

template <class V, class Rows, class Iterate>
class Steps {
  using T = typename Rows::Stored;
  using Row = typename Rows::Row;

 public:
  Steps(const Call& call, const std::vector<int64_t>& runs, const IterateSetup<V>& setup)
      : rule_(choice<Rule>(call, "rule", {"saga", "snapshot", "point_saga"})),
        rows_(call, runs[0]),
        draws_(call, runs[0]),
        iterate_(setup),
        loss_{loss_kind(call)},
        count_(*call.in("count").at<int32_t>(runs[0])),
        batch_(call.integer("batch_size")),
        fits_intercept_(call.integer("intercept")),
        is_scheduled_(call.in("step_sizes").size() > 1),
        l2_(setup.l2),
        targets_(call.in("targets").at<T>(runs[0])),
        weights_(call.in("weights").at<T>(runs[0])),
        squared_norms_(call.in("squared_norms").at<T>(runs[0])),
        step_sizes_(call.in("step_sizes"), runs),
        params_(call.out("params"), runs),
        drift_(call.out("drift"), runs),
        mean_(call.out("mean"), runs),
        table_(call.out("table") ? call.out("table") : call.in("table"), runs),
        examples_(draws_.indices.size()),
        news_(batch_) {}

  void run() {
    const int64_t d = rows_.d;
    for (int64_t k = 0; k < d; ++k) iterate_.set(k, params_[k], drift_[k]);
    intercept_ = {params_[d], drift_[d], V{}};
    set_step_size(step_sizes_[0]);
    for (int64_t first = 0; first < count_; first += draws_.block_steps()) {
      run_block(first, std::min(draws_.block_steps(), count_ - first));
    }
    iterate_.settle();
    for (int64_t k = 0; k <= d; ++k) {
      const Coordinate<V> coordinate = k < d ? iterate_.get(k) : intercept_;
      params_.store(k, coordinate.x), drift_.store(k, coordinate.g);
      if (mean_) mean_.store(k, coordinate.sum / double(count_));
    }
  }

 private:
  struct Example {
    Row row;
    int64_t index;
    double target, weight, squared_norm, importance;
  };
  struct News { V derivative, old; };

  // Far enough ahead for memory to answer. The coordinates come later, since finding them reads the row.
  static constexpr int64_t kRowsAhead = 8, kCoordinatesAhead = 2;

  void run_block(int64_t first, int64_t steps) {
    const int64_t size = steps * batch_;
    draws_.next(steps);
    // These loads are independent of each other, so in a loop of their own their cache misses overlap.
    const bool needs_norms = rule_ == Rule::kPointSaga;
    for (int64_t j = 0; j < size; ++j) {
      const int64_t i = draws_.indices[j];
      examples_[j] = {rows_[i], i, targets_[i], weights_ ? weights_[i] : 1., needs_norms ? squared_norms_[i] : 0., draws_.weights[j]};
    }
    for (int64_t j = 0; j < std::min(kRowsAhead, size); ++j) fetch(examples_[j]);
    for (int64_t t = 0; t < steps; ++t) {
      if (is_scheduled_) set_step_size(step_sizes_[first + t]);
      for (int64_t j = 0, at = t * batch_; j < batch_; ++j, ++at) {
        if (at + kRowsAhead < size) fetch(examples_[at + kRowsAhead]);
        if (at + kCoordinatesAhead < size) iterate_.prefetch(examples_[at + kCoordinatesAhead].row);
        news_[j] = evaluate(examples_[at]);
      }
      step(&examples_[t * batch_]);
    }
  }

  VR_INLINE void fetch(const Example& example) const {
    example.row.prefetch();
    table_.prefetch(example.index);
  }

  VR_INLINE void set_step_size(V step_size) {
    keep_ = 1 / (1 + step_size * l2_), gain_ = step_size * keep_;
    intercept_gain_ = fits_intercept_ ? step_size : V{};
  }

  VR_INLINE News evaluate(const Example& example) {
    const V old = table_[example.index];
    if constexpr (requires { iterate_.drifted_dot(example.row, keep_, gain_); }) {
      if (rule_ == Rule::kPointSaga) {
        const V reach = example.importance * (gain_ * example.squared_norm + intercept_gain_);
        const V score = iterate_.drifted_dot(example.row, keep_, gain_) + (intercept_.x - intercept_gain_ * intercept_.g + reach * old);
        return {example.weight * loss_.prox_derivative(score, example.target, reach * example.weight), old};
      }
    }
    return {example.weight * loss_.derivative(iterate_.dot(example.row) + intercept_.x, example.target), old};
  }

  VR_INLINE void step(const Example* batch) {
    const bool shifts = rule_ != Rule::kSnapshot;
    iterate_.begin(keep_, gain_);
    V pushes{};
    for (int64_t j = 0; j < batch_; ++j) {
      const Example& example = batch[j];
      V push = (news_[j].derivative - news_[j].old) * (example.importance * per_draw_), shift{};
      if (shifts) {
        // Read again, so that an index drawn twice shifts the mean once.
        const V stored = table_[example.index];
        shift = (table_.store(example.index, news_[j].derivative) - stored) * per_term_;
        push -= shift;  // the step is along the mean as it was
      }
      iterate_.add(example.row, push, shift, shifts);
      if (fits_intercept_) pushes += push, intercept_.g += shift;
    }
    iterate_.end();
    if (fits_intercept_) {
      intercept_.x -= intercept_gain_ * (intercept_.g + pushes);
      intercept_.sum += intercept_.x;
    }
  }

  const Rule rule_;
  const Rows rows_;
  Draws<T> draws_;
  Iterate iterate_;
  const Loss<V> loss_;
  const int64_t count_, batch_;
  const double per_draw_ = 1. / batch_, per_term_ = 1. / rows_.n;
  const bool fits_intercept_, is_scheduled_;
  const V l2_;
  const T *targets_, *weights_, *squared_norms_;
  const Column<V, T> step_sizes_, params_, drift_, mean_, table_;
  Coordinate<V> intercept_{};
  V keep_{}, gain_{}, intercept_gain_{};
  std::vector<Example> examples_;
  std::vector<News> news_;
};

template <class V, class Rows>
void run_group(const Call& call, const std::vector<int64_t>& runs) {
  using T = typename Rows::Stored;
  const Rows rows(call, runs[0]);
  const IterateSetup<V> setup{rows.d, Column<V, T>(call.in("l1"), runs)[0], Column<V, T>(call.in("l2"), runs)[0], bool(call.out("mean"))};
  if constexpr (Rows::kSparse) {
    // A vector of coordinates takes about a quarter of the time of one lazy catch-up.
    const bool is_wide = double(rows.d) * kWidth<V> / kLanes > 4. * rows.entries() / rows.n;
    if (!any(setup.l1 > 0) || call.text("rule") == "point_saga") return Steps<V, Rows, LinearIterate<V>>(call, runs, setup).run();
    if (is_wide) return Steps<V, Rows, LazyIterate<V>>(call, runs, setup).run();
  }
  Steps<V, Rows, EagerIterate<V>>(call, runs, setup).run();
}

// Runs that will draw the same rows go into one group, a lane each.
inline std::vector<std::vector<int64_t>> group_runs(const Call& call, const std::vector<int64_t>& runs) {
  std::vector<const Operand*> data, draws;
  for (auto name : {"values", "columns", "offsets", "targets", "weights", "squared_norms"}) data.push_back(&call.in(name));
  for (auto name : {"stream", "steps", "count", "drawn", "order_key", "keep", "alias", "alias_weights"}) draws.push_back(&call.in(name));
  std::vector<std::vector<int64_t>> groups;
  for (int64_t run : runs) {
    const auto fits = [&](const std::vector<int64_t>& group) {
      return group.size() < kLanes &&
             std::all_of(data.begin(), data.end(), [&](auto* operand) { return operand->is_shared(group[0], run); }) &&
             std::all_of(draws.begin(), draws.end(), [&](auto* operand) { return operand->is_equal(group[0], run); });
    };
    const auto found = std::find_if(groups.rbegin(), groups.rend(), fits);
    if (found == groups.rend()) groups.push_back({run}); else found->push_back(run);
  }
  return groups;
}

inline void take_steps(const Call& call) {
  std::vector<int64_t> busy;
  for (int64_t run = 0; run < call.runs(); ++run) {
    if (*call.in("count").at<int32_t>(run) > 0) busy.push_back(run); else call.initialise_outputs(run);
  }
  const auto groups = group_runs(call, busy);
  call.in_parallel(groups.size(), [&](int64_t task) {
    const std::vector<int64_t>& runs = groups[task];
    for (int64_t run : runs) call.initialise_outputs(run);
    with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
      runs.size() == 1 ? run_group<double, Rows>(call, runs) : run_group<Lanes, Rows>(call, runs);
    });
  });
}

}  // namespace vrjax
