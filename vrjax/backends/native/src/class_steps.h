// The loop of steps.h for the multinomial loss. The classes lie across the lanes, and each vector of them has an
// iterate.
#pragma once

#include "classes.h"
#include "draws.h"
#include "rules.h"

namespace vrjax {

template <class Rows, class Iterate, class Rule>
class ClassSteps {
  using T = typename Rows::Stored;

 public:
  ClassSteps(const Call& call, const Runs& runs, const IterateSetup<Lanes>& setup)
      : call_(call),
        run_(runs[0]),
        rows_(call, run_),
        draws_(call, run_),
        batch_(call.integer("batch_size")),
        classes_(call.integer("classes")),
        blocks_(class_blocks(call)),
        targets_(call.in("targets").at<int32_t>(run_)),
        weights_(call.in("weights").at<T>(run_)),
        step_sizes_(call.in("step_sizes").at<T>(run_)),
        derivatives_(batch_ * blocks_),
        changes_(batch_ * blocks_) {
    at_.reserve(blocks_);
    for (int64_t b = 0; b < blocks_; ++b) {
      at_.push_back({Iterate(setup), bool(call.integer("intercept")), setup.l2});
      tables_.push_back(block(Rule::kWritesTable ? call.out("table") : call.in("table"), b));
    }
  }

  void run() {
    const int64_t count = *call_.in("count").at<int32_t>(run_);
    const bool is_scheduled = call_.in("step_sizes").size() > 1;
    if (Rule::kWritesTable) call_.out("table").copy_from(call_.in("table"), run_);
    in_stretches([&](int64_t b, int64_t first, int64_t end) { load(b, first, end); });
    for (int64_t first = 0; first < count; first += draws_.block_steps()) {
      const int64_t steps = std::min(draws_.block_steps(), count - first);
      draws_.next(steps);
      for (int64_t t = 0; t < steps; ++t) {
        if (is_scheduled || first + t == 0) {
          for (auto& at : at_) Rule::set_step_size(at, splat<Lanes>(step_sizes_[first + t]));
        }
        for (int64_t j = 0, at = t * batch_; j < batch_; ++j, ++at) {
          if (at + kRowsAhead < steps * batch_) fetch(draws_.indices[at + kRowsAhead]);
          evaluate(draws_.indices[at], draws_.weights[at], j);
        }
        step(&draws_.indices[t * batch_], t + 1 < steps);
      }
    }
    for (auto& at : at_) at.iterate.settle();
    in_stretches([&](int64_t b, int64_t first, int64_t end) { store(b, first, end, count); });
  }

 private:
  static constexpr int64_t kRowsAhead = 3;

  ClassBlock<T> block(const Operand& operand, int64_t b) const { return {operand, run_, classes_, b}; }

  // Calls visit(b, first, end) for each block of classes, a stretch of columns at a time, which then stays in the
  // cache.
  template <class F>
  void in_stretches(F visit) const {
    for (int64_t first = 0; first <= rows_.d; first += 256) {
      for (int64_t b = 0; b < blocks_; ++b) visit(b, first, std::min(first + 256, rows_.d + 1));
    }
  }

  VR_APART void load(int64_t b, int64_t first, int64_t end) {
    const auto params = block(call_.in("params"), b), drift = block(call_.in("drift"), b),
               tilt = block(call_.in("tilt"), b);
    for (int64_t k = first; k < end; ++k) {
      const Lanes g = (drift ? drift[k] : Lanes{}) + (tilt && k < rows_.d ? tilt[k] : Lanes{});
      if (k < rows_.d) at_[b].iterate.set(k, params[k], g);
      else at_[b].intercept = {params[k], g, Lanes{}};
    }
  }

  VR_APART void store(int64_t b, int64_t first, int64_t end, double count) {
    const auto params = block(call_.out("params"), b), drift = block(call_.out("drift"), b);
    const auto tilt = block(call_.in("tilt"), b), mean = block(call_.out("mean"), b);
    for (int64_t k = first; k < end; ++k) {
      const Coordinate<Lanes> coordinate = k < rows_.d ? at_[b].iterate.get(k) : at_[b].intercept;
      params.store(k, coordinate.x);
      if (drift) drift.store(k, coordinate.g - (tilt && k < rows_.d ? tilt[k] : Lanes{}));
      if (mean) mean.store(k, coordinate.sum / count);
    }
  }

  VR_INLINE void fetch(int64_t i) const {
    rows_[i].prefetch();
    if (tables_[0]) prefetch_range(tables_[0].data + i * classes_, classes_ * sizeof(T));
  }

  VR_INLINE void evaluate(int64_t i, double importance, int64_t slot) {
    Block *shares = &derivatives_[slot * blocks_], *changes = &changes_[slot * blocks_];
    const Lanes numbers = per_lane<Lanes>([](int l) { return l; });
    const auto is_class = [&](int64_t b) { return numbers < double(classes_ - b * kLanes); };
    Lanes highest = splat<Lanes>(-INFINITY), sum{};
    for (int64_t b = 0; b < blocks_; ++b) {
      shares[b].v = at_[b].score(rows_[i]);
      highest = is_class(b) ? at_least(shares[b].v, highest) : highest;
    }
    double top = highest[0];
    for (int l = 1; l < kLanes; ++l) top = std::max(top, highest[l]);
    for (int64_t b = 0; b < blocks_; ++b) sum += shares[b].v = is_class(b) ? exponential(shares[b].v - top) : Lanes{};
    const double weight = weights_ ? weights_[i] : 1, scale = weight / total(sum);
    for (int64_t b = 0; b < blocks_; ++b) {
      shares[b].v =
          scale * shares[b].v - (numbers == double(targets_[i] - b * kLanes) ? splat<Lanes>(weight) : Lanes{});
      changes[b].v = (shares[b].v - (tables_[b] ? tables_[b][i] : Lanes{})) * (importance / batch_);
    }
  }

  VR_INLINE void step(const uint32_t* indices, bool has_next) {
    for (int64_t b = 0; b < blocks_; ++b) {
      if (has_next) at_[b].iterate.prefetch(rows_[indices[batch_]]);
      const auto push = [&](int64_t j) __attribute__((always_inline)) {
        const Lanes change = changes_[j * blocks_ + b].v;
        if constexpr (!Rule::kWritesTable) return std::pair(change, Lanes{});
        const Lanes stored = tables_[b][indices[j]];
        const Lanes shift = (tables_[b].store(indices[j], derivatives_[j * blocks_ + b].v) - stored) * (1. / rows_.n);
        return std::pair(Rule::push(change, shift), shift);
      };
      at_[b].step(batch_, 1, Rule::kWritesTable, [&](int64_t j) { return rows_[indices[j]]; }, push);
    }
  }

  const Call& call_;
  const int64_t run_;
  const Rows rows_;
  Draws<T> draws_;
  const int64_t batch_, classes_, blocks_;
  const int32_t* targets_;
  const T *weights_, *step_sizes_;
  std::vector<Position<Lanes, Iterate>> at_;
  std::vector<ClassBlock<T>> tables_;
  std::vector<Block> derivatives_, changes_;
};

}  // namespace vrjax
