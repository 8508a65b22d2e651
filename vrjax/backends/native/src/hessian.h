// LinearProblem.hessian: the mean of curvature * a a' over the rows a, each with the intercept's 1 after it.
#pragma once

#include "softmax.h"

namespace vrjax {

// Adds weighted outer products to the lower triangle of a matrix, whose rows are `stride` apart.
class OuterSum {
 public:
  static constexpr int64_t kTile = 2 * kLanes;

  OuterSum(int64_t d, bool intercept, int64_t stride, double* sums)
      : d_(d), intercept_(intercept), stride_(stride), sums_(sums) {}

  // Entry by entry, four rows of the matrix at a time.
  template <class T>
  VR_INLINE void add_sparse(const SparseRow<T>& row, double weight) {
    int64_t p = row.size % 4;
    if (p == 1) add_rows<1>(row, weight, 0);
    if (p == 2) add_rows<2>(row, weight, 0);
    if (p == 3) add_rows<3>(row, weight, 0);
    for (; p < row.size; p += 4) add_rows<4>(row, weight, p);
    if (!intercept_) return;
    row.each([weight, last = sums_ + d_ * stride_](int64_t k, double a) { last[k] += weight * a; });
    sums_[d_ * (stride_ + 1)] += weight;
  }

  // Gathers rows, each times the root of its weight, into a dense block. That block's product with itself is added in
  // tiles that fit the registers.
  template <class Row>
  VR_INLINE void add_dense(const Row& row, double scale) {
    if (block_.empty()) block_.resize(kBlockRows * stride_ / kLanes);
    double* entries = reinterpret_cast<double*>(block_.data()) + filled_ * kTile;
    if constexpr (requires { row.columns; }) {
      if (!filled_)
        std::fill(block_.begin(), block_.end(), Block{});  // a dense row overwrites all that an earlier one left
      row.each([=](uint64_t k, double a) { entries[place(k)] = scale * a; });
    } else {
      for (int64_t first = 0; first < d_; first += kTile) {
        const auto part = Row{row.values + first, std::min(kTile, d_ - first)};
        part.each([scale, tile = entries + place(first)](int64_t k, double a) { tile[k] = scale * a; });
      }
    }
    if (intercept_) entries[place(d_)] = scale;
    if (++filled_ == kBlockRows) flush();
  }

  void flush() {
    for (int64_t column = 0; filled_ && column < d_ + intercept_; column += kTile) {
      const Block* right = &block_[place(column) / kLanes];
      for (int64_t row = column; row < d_ + intercept_; row += 4) {
        const double* left = reinterpret_cast<const double*>(block_.data()) + place(row);
        Lanes tile[4][2] = {};
        for (int64_t r = 0; r < filled_; ++r) {
#pragma GCC unroll 4
          for (int j = 0; j < 4; ++j)
            tile[j][0] += left[r * kTile + j] * right[2 * r].v, tile[j][1] += left[r * kTile + j] * right[2 * r + 1].v;
        }
#pragma GCC unroll 4
        for (int j = 0; j < 4; ++j) {
          Lanes* sums = reinterpret_cast<Lanes*>(sums_ + (row + j) * stride_ + column);
          sums[0] += tile[j][0], sums[1] += tile[j][1];
        }
      }
    }
    filled_ = 0;
  }

 private:
  static constexpr int64_t kBlockRows = 96;

  template <int kCount, class T>
  VR_INLINE void add_rows(const SparseRow<T> row, double weight, int64_t first) {
    double *lines[kCount], factors[kCount];
#pragma GCC unroll 4
    for (int j = 0; j < kCount; ++j)
      lines[j] = sums_ + row.columns[first + j] * stride_, factors[j] = weight * row.values[first + j];
    const auto add_column = [&](int64_t q, int from) __attribute__((always_inline)) {
      const int64_t column = row.columns[q];
      double value = row.values[q], sums[kCount];
#pragma GCC unroll 4
      for (int j = from; j < kCount; ++j) sums[j] = lines[j][column] + factors[j] * value;
#pragma GCC unroll 4
      for (int j = from; j < kCount; ++j) lines[j][column] = sums[j];
    };
    for (int64_t q = 0; q < first; ++q) add_column(q, 0);
#pragma GCC unroll 4
    for (int j = 0; j < kCount; ++j) add_column(first + j, j);
  }

  // The block is stored a tile's width of columns at a time.
  static VR_INLINE uint64_t place(uint64_t k) { return k / kTile * kTile * kBlockRows + k % kTile; }

  const int64_t d_, intercept_, stride_;
  double* const sums_;
  std::vector<Block> block_;
  int64_t filled_ = 0;
};

// The same sum for narrow dense rows, with a row in each lane.
template <class Rows>
class NarrowOuterSum {
 public:
  NarrowOuterSum(const Rows& rows, bool intercept) : rows_(rows), size_(rows.d + intercept) {}

  VR_INLINE void add(int64_t first, int64_t count, Lanes weights) {
    Lanes entries[kMost];
    for (int64_t k = 0; k < rows_.d; ++k) entries[k] = rows_.column(k, first, count);
    entries[rows_.d] = splat<Lanes>(1);
    for (int64_t p = 0; p < size_; ++p) {
      const Lanes left = weights * entries[p];
      for (int64_t q = 0; q <= p; ++q) sums_[p][q] += left * entries[q];
    }
  }

  void write(double* lower, int64_t stride) const {
    for (int64_t p = 0; p < size_; ++p) {
      for (int64_t q = 0; q <= p; ++q) lower[p * stride + q] = total(sums_[p][q]);
    }
  }

 private:
  static constexpr int64_t kMost = Rows::kNarrow + 1;
  const Rows rows_;
  const int64_t size_;
  Lanes sums_[kMost][kMost] = {};
};

// One row out of each `stride`, as sample_of in problems/rows.py picks them.
struct Sample {
  Sample(int64_t n, int64_t stride) : stride(std::clamp<int64_t>(stride, 1, n)), count(n / this->stride) {}

  VR_INLINE int64_t operator[](int64_t j) const {
    return j * stride + ((uint32_t(j) * 2654435761u >> 16) * stride >> 16);
  }

  // Lane l is the value of the sample's row first + l. Past `size` it is `otherwise`.
  template <class T>
  VR_INLINE Lanes load(const T* values, int64_t first, int64_t size, double otherwise = 0) const {
    if (stride == 1) return load_lanes(values, first, size, otherwise);
    return per_lane<Lanes>([&](int l) { return l < size ? values[(*this)[first + l]] : otherwise; });
  }

  int64_t stride, count;
};

// The lower triangle of the sum of curvature * a a' over a sample. `curvatures(first, count)` gives a vector of them.
template <class Rows>
class Gram {
 public:
  using Curvatures = std::function<Lanes(int64_t, int64_t)>;

  Gram(const Call& call, const Rows& rows, Sample sample, bool may_share, const Curvatures& curvatures)
      : side_((rows.d + OuterSum::kTile) / OuterSum::kTile * OuterSum::kTile), stride_(side_ + kLanes) {
    const int64_t work = rows.entries() / sample.stride * (rows.entries() / rows.n + 8);
    const int64_t parts = !may_share ? 1
                                     : std::clamp<int64_t>(work / (400 * side_ * side_ + (1 << 18)) / 2 * 2,
                                                           work > (1 << 20) ? 2 : 1, 16);
    std::vector<std::vector<Block>> sums(parts);
    call.in_parallel(parts, [&, intercept = call.integer("intercept")](int64_t part) {
      sums[part].resize(side_ * stride_ / kLanes);
      add_part(rows, sample, intercept, curvatures, part, parts, reinterpret_cast<double*>(sums[part].data()));
    });
    lower_ = std::move(sums[0]);
    for (int64_t part = 1; part < parts; ++part) {
      for (size_t k = 0; k < lower_.size(); ++k) lower_[k].v += sums[part][k].v;
    }
  }

  VR_INLINE double operator()(int64_t p, int64_t q) const {
    return reinterpret_cast<const double*>(lower_.data())[p * stride_ + q];
  }

 private:
  void add_part(const Rows rows, const Sample sample, bool intercept, const Curvatures& curvatures, int64_t part,
                int64_t parts, double* lower) const {
    const auto each_vector_of_rows = [&](auto add) __attribute__((always_inline)) {
      // Parts take turns at the rows, since sorted data has its long rows together.
      for (int64_t begin = part * 256; begin < sample.count; begin += parts * 256) {
        for (int64_t first = begin, end = std::min(begin + 256, sample.count); first < end; first += kLanes) {
          const int64_t count = std::min<int64_t>(end - first, kLanes);
          add(first, count, curvatures(first, count));
        }
      }
    };
    if constexpr (!Rows::kSparse) {
      if (rows.d <= Rows::kNarrow && sample.stride == 1) {
        NarrowOuterSum<Rows> sum(rows, intercept);
        each_vector_of_rows([&](int64_t first, int64_t count, Lanes weights) { sum.add(first, count, weights); });
        return sum.write(lower, stride_);
      }
    }
    OuterSum sum(rows.d, intercept, stride_, lower);
    each_vector_of_rows([&](int64_t first, int64_t count, Lanes weights) {
      double roots[kLanes];
#pragma omp simd
      for (int l = 0; l < kLanes; ++l) roots[l] = std::sqrt(weights[l]);
      for (int64_t j = 0; j < count; ++j) {
        if (sample.stride > 1 && first + j + 4 < sample.count) rows[sample[first + j + 4]].template prefetch<kSoon>();
        const auto row = rows[sample[first + j]];
        if constexpr (Rows::kSparse) {
          if (row.size * row.size * kLanes * 2 < side_ * (side_ + 64)) {
            sum.add_sparse(row, weights[j]);
            continue;
          }
        }
        sum.add_dense(row, roots[j]);
      }
    });
    sum.flush();
  }

  const int64_t side_, stride_;  // the stride is an odd number of vectors, or a column would fall into few cache sets
  std::vector<Block> lower_;
};

// A row's Hessian in its scores is the sum over the pairs of classes of p_c p_e (u_c - u_e) (u_c - u_e)', where u is a
// unit vector. So each pair takes one Gram matrix, and no term cancels.
template <class Rows, class T = typename Rows::Stored>
void hessian_of_classes(const Call& call, const Rows& rows, Sample sample, double floor, T* hessian) {
  const int64_t classes = call.integer("classes"), width = rows.d + 1, size = width * classes;
  const T *scores = call.in("scores").at<T>(0), *weights = call.in("weights").at<T>(0);
  std::vector<double> shares(classes * sample.count);
  Softmax softmax(classes);
  for (int64_t j = 0; j < sample.count; ++j) {
    softmax.load(scores + sample[j] * classes), softmax.normalise(0);
    for (int64_t c = 0; c < classes; ++c) shares[c * sample.count + j] = softmax.numbers()[c];
  }
  // The pair (0, 0) stands for the floor.
  std::vector<std::pair<int64_t, int64_t>> pairs = {{0, 0}};
  for (int64_t c = 1; c < classes; ++c) {
    for (int64_t e = 0; e < c; ++e) pairs.push_back({c, e});
  }
  const auto at = [=](int64_t p, int64_t c, int64_t q, int64_t e) -> T& {
    return hessian[(p * classes + c) * size + q * classes + e];
  };
  std::vector<std::vector<T>> blocks(pairs.size());
  call.in_parallel(pairs.size(), [&](int64_t pair) {
    const double *left = &shares[pairs[pair].first * sample.count], *right = &shares[pairs[pair].second * sample.count];
    const Gram<Rows> gram(call, rows, sample, classes < 4, [&](int64_t first, int64_t count) {
      const Lanes bend = pair ? load_lanes(left, first, count) * load_lanes(right, first, count) : splat<Lanes>(floor);
      return (weights ? sample.load(weights, first, count) : load_weights(weights, first, count)) * bend;
    });
    blocks[pair].resize(width * width);
    for (int64_t p = 0; p < width; ++p) {
      for (int64_t q = 0; q <= p; ++q)
        blocks[pair][p * width + q] = blocks[pair][q * width + p] = T(gram(p, q) / sample.count);
    }
  });
  std::vector<double> diagonal(classes);
  for (int64_t p = 0; p < width; ++p) {
    for (int64_t q = 0; q < width; ++q) {
      std::fill(diagonal.begin(), diagonal.end(), blocks[0][p * width + q]);
      for (size_t pair = 1; pair < pairs.size(); ++pair) {
        const auto [c, e] = pairs[pair];
        const T entry = blocks[pair][p * width + q];
        at(p, c, q, e) = at(p, e, q, c) = -entry, diagonal[c] += entry, diagonal[e] += entry;
      }
      for (int64_t c = 0; c < classes; ++c) at(p, c, q, c) = T(diagonal[c]);
    }
  }
}

template <class Rows>
void hessian(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const Sample sample(rows.n, *call.in("stride").at<int32_t>(run));
  const double floor = *call.in("floor").at<T>(run);
  T* hessian = call.out("hessian").at<T>(run);
  if (has_classes(call)) return hessian_of_classes(call, rows, sample, floor, hessian);
  const auto loss = Loss<Lanes>::of<T>(call, {run});
  const T *scores = call.in("scores").at<T>(run), *targets = call.in("targets").at<T>(run),
          *weights = call.in("weights").at<T>(run);
  const Gram<Rows> gram(call, rows, sample, true, [&](int64_t first, int64_t count) {
    const Lanes second =
        loss.second_derivative(sample.load(scores, first, count), sample.load(targets, first, count, 1));
    return (weights ? sample.load(weights, first, count) : load_weights(weights, first, count)) *
           at_least(second, splat<Lanes>(floor));
  });
  const double per_row = 1. / sample.count;
  for (int64_t p = 0, size = rows.d + 1; p < size; ++p) {
    for (int64_t q = 0; q <= p; ++q) hessian[p * size + q] = hessian[q * size + p] = T(gram(p, q) * per_row);
  }
}

}  // namespace vrjax
