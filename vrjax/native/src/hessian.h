// LinearProblem.hessian: the mean of curvature * a a' over the rows a, each with the intercept's 1 after it.
#pragma once

#include "survey.h"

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

template <class Rows>
void hessian_of_run(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const auto loss = Loss<Lanes>::of<T>(call, {run});
  const T *scores = call.in("scores").at<T>(run), *targets = call.in("targets").at<T>(run),
          *weights = call.in("weights").at<T>(run);
  const Lanes floor = splat<Lanes>(*call.in("floor").at<T>(run));
  const int64_t size = rows.d + 1, side = (size + OuterSum::kTile - 1) / OuterSum::kTile * OuterSum::kTile;
  const int64_t stride = side + kLanes;  // an odd number of vectors, or a column would fall into few cache sets
  const int64_t work = rows.entries() * (rows.entries() / rows.n + 8);
  const int64_t parts =
      std::clamp<int64_t>(work / (400 * side * side + (1 << 18)) / 2 * 2, work > (1 << 18) ? 2 : 1, 16);

  std::vector<std::vector<Block>> sums(parts);
  call.in_parallel(parts, [&](int64_t part) {
    sums[part].resize(side * stride / kLanes);
    double* lower = reinterpret_cast<double*>(sums[part].data());
    const auto each_vector_of_rows = [&](auto add) __attribute__((always_inline)) {
      // Parts take turns at the rows, since sorted data has its long rows together.
      for (int64_t begin = part * 256; begin < rows.n; begin += parts * 256) {
        for (int64_t first = begin, end = std::min(begin + 256, rows.n); first < end; first += kLanes) {
          const int64_t count = std::min<int64_t>(end - first, kLanes);
          const Lanes second =
              loss.second_derivative(load_lanes(scores, first, count), load_lanes(targets, first, count, 1));
          add(first, count, load_weights(weights, first, count) * at_least(second, floor));
        }
      }
    };
    if constexpr (!Rows::kSparse) {
      if (rows.d <= Rows::kNarrow) {
        NarrowOuterSum<Rows> sum(rows, call.integer("intercept"));
        each_vector_of_rows([&](int64_t first, int64_t count, Lanes curvatures) { sum.add(first, count, curvatures); });
        return sum.write(lower, stride);
      }
    }
    OuterSum sum(rows.d, call.integer("intercept"), stride, lower);
    each_vector_of_rows([&](int64_t first, int64_t count, Lanes curvatures) {
      double roots[kLanes];
#pragma omp simd
      for (int l = 0; l < kLanes; ++l) roots[l] = std::sqrt(curvatures[l]);
      for (int64_t j = 0; j < count; ++j) {
        const auto row = rows[first + j];
        if constexpr (Rows::kSparse) {
          if (row.size * row.size * kLanes * 2 < side * (side + 64)) {
            sum.add_sparse(row, curvatures[j]);
            continue;
          }
        }
        sum.add_dense(row, roots[j]);
      }
    });
    sum.flush();
  });
  for (int64_t part = 1; part < parts; ++part) {
    for (size_t k = 0; k < sums[0].size(); ++k) sums[0][k].v += sums[part][k].v;
  }
  const double *lower = reinterpret_cast<const double*>(sums[0].data()), per_row = 1. / rows.n;
  T* hessian = call.out("hessian").at<T>(run);
  for (int64_t p = 0; p < size; ++p) {
    for (int64_t q = 0; q <= p; ++q) hessian[p * size + q] = hessian[q * size + p] = T(lower[p * stride + q] * per_row);
  }
}

}  // namespace vrjax
