// The one loop behind every method: draw rows, find each one's new derivative, and step along the change.
#pragma once

#include "feed.h"

namespace vrjax {

template <class V, class Rows, class Iterate, class Rule>
class Steps : Feed<V, Rows> {
  using Base = Feed<V, Rows>;
  using Base::batch_, Base::count_, Base::examples_, Base::learner_, Base::news_, Base::table_;
  using typename Base::Example;

 public:
  Steps(const Call& call, const Runs& runs, const IterateSetup<V>& setup)
      : Base(call, runs), rule_(call, runs), at_{Iterate(setup), bool(call.integer("intercept")), setup.l2} {}

  void run() {
    this->load(at_);
    Rule::set_step_size(at_, this->step_sizes_[0]);
    const int64_t block = this->draws_.block_steps();
    for (int64_t first = 0; first < count_; first += block) run_block(first, std::min(block, count_ - first));
    this->store(at_), rule_.store();
  }

 private:
  // Far enough ahead for memory to answer. The coordinates come later, since finding them reads the row.
  static constexpr int64_t kRowsAhead = 8, kCoordinatesAhead = 1;

  VR_APART void run_block(int64_t first, int64_t steps) {
    const int64_t size = steps * batch_;
    const bool learns = kWidth<V> == 1 && Rule::kMayLearn && learner_;
    this->draw(first, steps);
    for (int64_t t = 0, fetched = 0; t < steps; ++t) {
      if (this->is_scheduled_) Rule::set_step_size(at_, this->step_sizes_[first + t]);
      for (int64_t j = 0, at = t * batch_; j < batch_; ++j, ++at) {
        for (; fetched < std::min(at + 1 + kRowsAhead, size); ++fetched) fetch(examples_[fetched], learns);
        if (learns) this->pick(first + t, at, j);
        const V old = Rule::kWritesTable || table_ ? table_[examples_[at].index] : V{};
        news_[j] = {rule_.derivative(at_, this->loss_, examples_[at], old), old};
        // Here, since the loads are idle while the derivative is computed.
        if (at + kCoordinatesAhead < size) at_.iterate.prefetch(examples_[at + kCoordinatesAhead].row);
      }
      if (learns) this->learn(at_, &examples_[t * batch_]);
      step(&examples_[t * batch_]);
      if (learns && this->made_ && (first + t + 1) * batch_ + this->probes_ >= this->allowance_)
        return void(count_ = first + t + 1);
    }
  }

  VR_INLINE void fetch(const Example& example, bool learns) const {
    example.row.prefetch();
    if (table_) table_.prefetch(example.index);
    if (learns) learner_->prefetch(example.index);
  }

  VR_INLINE void step(const Example* batch) {
    const auto push = [&](int64_t j) __attribute__((always_inline)) {
      const V change = (news_[j].derivative - news_[j].old) * (batch[j].importance * this->per_draw_);
      if constexpr (!Rule::kWritesTable) return std::pair(change, V{});
      const V stored = table_[batch[j].index];  // read again, so that an index drawn twice shifts the mean once
      const V shift = (table_.store(batch[j].index, news_[j].derivative) - stored) * this->per_term_;
      return std::pair(Rule::push(change, shift), shift);
    };
    at_.step(batch_, rule_.boost(), Rule::kWritesTable, [batch](int64_t j) { return batch[j].row; }, push);
  }

  Rule rule_;
  Position<V, Iterate> at_;
};

}  // namespace vrjax
