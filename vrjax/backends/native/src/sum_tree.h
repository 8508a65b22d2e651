// SumTree of samplers/sum_tree.py, with each node's children held as running sums: a draw is one comparison a level.
#pragma once

#include <vector>

#include "lanes.h"

namespace vrjax {

class SumTree {
 public:
  static constexpr int kFanOut = 16;

  explicit SumTree(std::vector<double> leaves) : leaves_(std::move(leaves)), n_(leaves_.size()) {
    std::vector<int64_t> sizes{(n_ + kFanOut - 1) / kFanOut};
    while (sizes[0] > 1) sizes.insert(sizes.begin(), (sizes[0] + kFanOut - 1) / kFanOut);
    depth_ = sizes.size();
    for (int level = 0; level < depth_; ++level)
      first_[level + 1] = first_[level] + sizes[level], last_[level] = (level + 1 < depth_ ? sizes[level + 1] : n_) - 1;
    nodes_.resize(first_[depth_]), leaves_.resize(sizes.back() * kFanOut);
    for (int level = depth_ - 1; level >= 0; --level) {
      for (int64_t node = 0; node < sizes[level]; ++node) sum_children(level, node);
    }
    for (int child = 0; child < kFanOut; ++child) {
      for (int k = 0; k < kFanOut; ++k) from_child_[child].sums()[k] = k >= child;
    }
  }

  int depth() const { return depth_; }
  VR_INLINE double total() const { return nodes_[0].total(); }
  VR_INLINE double operator[](int64_t i) const { return leaves_[i]; }

  VR_INLINE void prefetch(int64_t i) const {
    const Node& row = nodes_[first_[depth_ - 1] + i / kFanOut];
    __builtin_prefetch(&leaves_[i]), __builtin_prefetch(&row.parts[0]), __builtin_prefetch(&row.parts[kParts - 1]);
  }

  // Many draws, a level at a time, so that none waits for its own last level.
  void draw_all(const uint32_t* words, int64_t stride, int64_t count, uint32_t* found) const {
    std::fill_n(found, count, 0);
    for (int level = 0; level < depth_; ++level) {
      for (int64_t j = 0; j < count; ++j) found[j] = descend(level, found[j], words[level * stride + j]);
    }
  }

  // Each level takes one word, and they lie `stride` apart.
  VR_INLINE int64_t draw(const uint32_t* words, int64_t stride) const {
    int64_t node = 0;
    for (int level = 0; level < depth_; ++level) node = descend(level, node, words[level * stride]);
    return node;
  }

  VR_INLINE void set(int64_t i, double value) {
    const double old = leaves_[i], change = value - old;
    leaves_[i] = value;
    // Adding the change is quick, and exact enough unless it takes most of the total away.
    const bool cancels = total() + change < 0x1p-10 * largest_total_;
    for (int level = depth_ - 1; level >= 0; --level, i /= kFanOut) {
      Node& row = nodes_[first_[level] + i / kFanOut];
      for (int p = 0; p < kParts; ++p) row.parts[p] += change * from_child_[i % kFanOut].parts[p];
    }
    largest_total_ = std::max(largest_total_, total());
    if (cancels) [[unlikely]]
      *this = SumTree(std::vector<double>(leaves_.begin(), leaves_.begin() + n_));
  }

 private:
  static constexpr int kParts = kFanOut / kLanes;

  struct alignas(64) Node {
    Lanes parts[kParts];
    double* sums() { return reinterpret_cast<double*>(parts); }
    VR_INLINE double total() const { return parts[kParts - 1][kLanes - 1]; }
  };

  VR_INLINE int64_t descend(int level, int64_t node, uint32_t word) const {
    const Node& row = nodes_[first_[level] + node];
    const double target = (word * 0x1p-32 + 0x1p-33) * row.total();
    int child = 0;
    for (const Lanes& part : row.parts) child += count_at_most(part, target);
    return std::min(node * kFanOut + child, last_[level]);
  }

  void sum_children(int level, int64_t node) {
    double sum = 0;
    for (int64_t k = 0, child = node * kFanOut; k < kFanOut; ++k, ++child) {
      if (level + 1 == depth_) sum += leaves_[child];
      else if (first_[level + 1] + child < first_[level + 2]) sum += nodes_[first_[level + 1] + child].total();
      nodes_[first_[level] + node].sums()[k] = sum;
    }
    largest_total_ = sum;  // the root comes last
  }

  std::vector<double> leaves_;
  std::vector<Node> nodes_;
  Node from_child_[kFanOut];
  int64_t n_, first_[10] = {}, last_[10] = {};  // each level's first row, and its last child
  int depth_;
  double largest_total_ = 0;
};

}  // namespace vrjax
