// The samplers that learn: TreeSampler of samplers/mixture.py, with the updates of Srg, SrgPlus, Vrb and Mabs.
#pragma once

#include <limits>

#include "draws.h"
#include "sum_tree.h"

namespace vrjax {

class Learner {
 public:
  struct Pick {
    int64_t index, probe;
    bool explores;
  };

  VR_APART Learner(const Call& call, int64_t run, int64_t block_size)
      : call_(call),
        run_(run),
        kind_(choice<Kind>(call, "learner", {"srg", "srg_always", "vrb", "mabs"})),
        n_(call.integer("n")),
        batch_(call.integer("batch_size")),
        size_(block_size),
        is_double_(call.in("leaves").is_double()),
        largest_(is_double_ ? std::numeric_limits<double>::max() : std::numeric_limits<float>::max()),
        stream_(call, run),
        tree_(read("leaves")),
        totals_(read("totals")),
        settings_(read("prior_or_rate")),
        thetas_(read("thetas")),
        shares_(read("shares")),
        keep_(call.in("keep").at<uint32_t>(run)),
        alias_(call.in("alias").at<int32_t>(run)),
        words_((kTreeRow + tree_.depth() + 1) * size_) {}

  VR_APART ~Learner() {}

  // Makes the random words of the next block of steps, and turns its uniform indices into a guess at its draws.
  // A block of updates changes few draws, so their rows can be fetched in time.
  VR_APART void prepare(int64_t first, int32_t steps, std::vector<uint32_t>& indices) {
    for (int row = 0; row < kTreeRow + tree_.depth(); row += 2) {
      if (row != kAliasRow || keep_)
        stream_.fill(steps, batch_, 2 + row / 2, &words_[row * size_], &words_[(row + 1) * size_]);
    }
    stream_.skip(steps);
    uniform_ = indices;
    tree_.draw_all(&words_[kTreeRow * size_], size_, steps * batch_, indices.data());
    for (int64_t t = 0, at = 0; t < steps; ++t) {
      for (int64_t j = 0; j < batch_; ++j, ++at)
        indices[at] ^= (indices[at] ^ uniform_[at]) & -uint32_t(fraction(words_[at]) < theta(first + t));
    }
  }

  // The draw at one place in the block.
  VR_INLINE Pick pick(int64_t step, int64_t at) const {
    const int64_t uniform = uniform_[at];
    const bool explores = fraction(words_[at]) < theta(step);
    if (!explores && tree_.total() > 0) {
      const int64_t index = tree_.draw(&words_[kTreeRow * size_ + at], size_);
      return {index, index, false};
    }
    if (!keep_ || fraction(words_[size_ + at]) < shares_[uniform]) return {uniform, uniform, explores};
    const uint64_t scaled = scale_to(n_, words_[kAliasRow * size_ + at], words_[(kAliasRow + 1) * size_ + at]);
    const int64_t slot = scaled >> 32,
                  index = uint32_t(scaled) < keep_[slot] ? slot : std::min<uint32_t>(alias_[slot], n_ - 1);
    return {index, explores ? uniform : index, explores};
  }

  VR_INLINE double importance(int64_t step, int64_t i) const {
    const double base = keep_ ? shares_[i] : 1, total = tree_.total(), share = theta(step);
    return total > 0 ? total / ((1 - share) * n_ * tree_[i] + share * base * total) : 1 / base;
  }

  VR_INLINE void prefetch(int64_t i) const {
    tree_.prefetch(i);
    if (!totals_.empty()) __builtin_prefetch(&totals_[i]);
  }

  VR_INLINE void learn(const Pick& pick, double importance, double squared_norm) {
    if (!(squared_norm <= largest_)) return;
    const int64_t i = pick.probe;
    double leaf;
    if (kind_ == Kind::kVrb) {
      totals_[i] = stored(totals_[i] + std::min(squared_norm * importance * n_, largest_ * 0x1p-64));
      leaf = std::sqrt(totals_[i] + settings_[settings_.size() > 1 ? i : 0]);
    } else if (kind_ == Kind::kMabs) {
      totals_[i] =
          stored(totals_[i] + std::min(60., settings_[0] * squared_norm * importance * importance * importance));
      leaf = exponential(std::min(totals_[i], 60.));
    } else if (pick.explores || kind_ == Kind::kSrgAlways) {
      leaf = std::sqrt(squared_norm);
    } else {
      return;
    }
    tree_.set(i, stored(std::min(leaf, largest_ * 0x1p-32)));
  }

  VR_APART void store() const {
    write("leaves", tree_);
    if (!totals_.empty()) write("totals", totals_);
  }

 private:
  enum class Kind { kSrg, kSrgAlways, kVrb, kMabs };
  static constexpr int kAliasRow = 2, kTreeRow = 4;  // of words_, after the two coins

  static VR_INLINE double fraction(uint32_t word) { return ((word >> 9) + 0.5) * 0x1p-23; }
  VR_INLINE double theta(int64_t step) const { return thetas_[thetas_.size() > 1 ? step : 0]; }
  VR_INLINE double stored(double value) const { return is_double_ ? value : float(value); }

  std::vector<double> read(std::string_view name) const {
    const Operand& array = call_.in(name);
    if (array.is_double()) return {array.at<double>(run_), array.at<double>(run_) + array.size()};
    return {array.at<float>(run_), array.at<float>(run_) + array.size()};
  }

  void write(std::string_view name, const auto& values) const {
    const auto into = [&](auto* array) {
      for (int64_t i = 0; i < n_; ++i) array[i] = values[i];
    };
    is_double_ ? into(call_.out(name).at<double>(run_)) : into(call_.out(name).at<float>(run_));
  }

  const Call& call_;
  const int64_t run_;
  const Kind kind_;
  const int64_t n_, batch_, size_;
  const bool is_double_;
  const double largest_;
  Stream stream_;
  SumTree tree_;
  std::vector<double> totals_, settings_, thetas_, shares_;
  const uint32_t* keep_;  // with alias_, only for SRG+
  const int32_t* alias_;
  std::vector<uint32_t> words_, uniform_;
};

}  // namespace vrjax
