// LinearProblem.survey, and its work on the scores, for the multinomial loss, whose classes lie across the lanes. One
// run.
#pragma once

#include <numeric>

#include "classes.h"
#include "survey.h"

namespace vrjax {

inline bool has_classes(const Call& call) { return call.text("loss") == "multinomial"; }

// One row's scores, and then its probabilities.
class Softmax {
 public:
  explicit Softmax(int64_t classes) : classes_(classes), blocks_((classes + kLanes - 1) / kLanes) {}

  VR_INLINE Lanes& operator[](int64_t block) { return blocks_[block].v; }
  VR_INLINE double* numbers() { return reinterpret_cast<double*>(blocks_.data()); }

  template <class T>
  VR_INLINE void load(const T* scores) {
    for (int64_t first = 0; first < classes_; first += kLanes)
      (*this)[first / kLanes] = load_lanes(scores, first, classes_ - first);
  }

  // Returns the loss of this label.
  VR_INLINE double normalise(int64_t label) {
    double largest = numbers()[0];
    for (int64_t c = 1; c < classes_; ++c) largest = at_least(largest, numbers()[c]);
    const double shortfall = largest - numbers()[label];
    const Lanes places = per_lane<Lanes>([](int l) { return l; });
    Lanes sums{};
    for (size_t b = 0; b < blocks_.size(); ++b)
      sums += (*this)[b] = places < double(classes_ - b * kLanes) ? exponential((*this)[b] - largest) : Lanes{};
    const double sum = total(sums), share = 1 / sum;
    for (Block& block : blocks_) block.v *= share;
    return shortfall + logarithm(sum) + (sum - sum);  // the last term passes a NaN on
  }

 private:
  int64_t classes_;
  std::vector<Block> blocks_;
};

// Dense rows go four at a time, which keeps more sums in flight and stores a quarter as often.
template <int kRows, class Rows>
class ClassSurvey {
 public:
  using T = typename Rows::Stored;

  ClassSurvey(const Call& call, const Block* params, Block* sums)
      : rows_(call, 0),
        classes_(call.integer("classes")),
        blocks_(class_blocks(call)),
        labels_(call.in("targets").at<int32_t>(0)),
        weights_(call.in("weights").at<T>(0)),
        scores_(call.out("scores").at<T>(0)),
        derivatives_(call.out("derivatives").at<T>(0)),
        params_(params),
        sums_(sums),
        softmax_(kRows, Softmax(classes_)) {}

  // Returns the sum of the losses.
  double add(int64_t begin, int64_t end) {
    double losses = 0;
    for (int64_t i = begin; i < end; i += kRows) {
      in_fours(blocks_, [&](auto count, int64_t first) __attribute__((always_inline)) { score<count()>(i, first); });
      for (int r = 0; r < kRows; ++r) losses += differentiate(i + r, softmax_[r]);
      in_fours(blocks_, [&](auto count, int64_t first) __attribute__((always_inline)) { spread<count()>(i, first); });
    }
    return losses;
  }

 private:
  template <int kCount>
  VR_INLINE void score(int64_t i, int64_t first) {
    const auto row = rows_[i];
    Lanes sums[kRows][kCount] = {};
    for (int64_t e = 0; e < row.size; ++e) {
      const Block* coef = params_ + row.column(e) * blocks_ + first;
#pragma GCC unroll 16
      for (int t = 0; t < kRows * kCount; ++t)
        sums[t / kCount][t % kCount] += double(row.values[t / kCount * row.size + e]) * coef[t % kCount].v;
    }
#pragma GCC unroll 16
    for (int t = 0; t < kRows * kCount; ++t) {
      const int64_t block = first + t % kCount;
      softmax_[t / kCount][block] = sums[t / kCount][t % kCount] + params_[rows_.d * blocks_ + block].v;
    }
  }

  VR_INLINE double differentiate(int64_t i, Softmax& row) {
    const double weight = weights_ ? weights_[i] : 1;
    std::copy_n(row.numbers(), classes_, scores_ + i * classes_);
    const double loss = row.normalise(labels_[i]);
    const Lanes places = per_lane<Lanes>([](int l) { return l; });
    for (int64_t b = 0; b < blocks_; ++b) {
      row[b] = weight * (places == double(labels_[i] - b * kLanes) ? row[b] - 1 : row[b]);
      sums_[rows_.d * blocks_ + b].v += row[b];
    }
    if (derivatives_) std::copy_n(row.numbers(), classes_, derivatives_ + i * classes_);
    return weight * loss;
  }

  template <int kCount>
  VR_INLINE void spread(int64_t i, int64_t first) {
    const auto row = rows_[i];
    Lanes factors[kRows][kCount];
#pragma GCC unroll 16
    for (int t = 0; t < kRows * kCount; ++t) factors[t / kCount][t % kCount] = softmax_[t / kCount][first + t % kCount];
    Block* const sums = sums_ + first;
    for (int64_t e = 0, stride = blocks_; e < row.size; ++e) {
      Block* at = sums + row.column(e) * stride;
      double entries[kRows];
#pragma GCC unroll 4
      for (int r = 0; r < kRows; ++r) entries[r] = row.values[r * row.size + e];
#pragma GCC unroll 4
      for (int b = 0; b < kCount; ++b) {
        Lanes sum = at[b].v;
#pragma GCC unroll 4
        for (int r = 0; r < kRows; ++r) sum += entries[r] * factors[r][b];
        at[b].v = sum;
      }
    }
  }

  const Rows rows_;
  const int64_t classes_, blocks_;
  const int32_t* const labels_;
  const T* const weights_;
  T *const scores_, *const derivatives_;
  const Block* const params_;  // with the intercept after the coefficients
  Block* const sums_;          // likewise
  std::vector<Softmax> softmax_;
};

template <class Rows>
void survey_classes(const Call& call) {
  using T = typename Rows::Stored;
  const Rows rows(call, 0);
  const Parts parts(rows, 4 * rows.d);
  const int64_t blocks = class_blocks(call), intercept = call.integer("intercept");
  const auto coef = all_blocks<T>(call, call.in("coef"), 0), offset = all_blocks<T>(call, call.in("offset"), 0);
  PagedVector<Block> params((rows.d + 1) * blocks);
  for (int64_t k = 0; k < rows.d + intercept; ++k) {
    for (int64_t b = 0; b < blocks; ++b) params[k * blocks + b].v = k < rows.d ? coef[b][k] : offset[b][0];
  }
  std::vector<PagedVector<Block>> sums(parts.count);
  std::vector<double> losses(parts.count);
  call.in_parallel(parts.count, [&](int64_t part) {
    constexpr int kRows = Rows::kSparse ? 1 : 4;
    const int64_t begin = parts.begin(part), end = parts.end(part), rest = end - (end - begin) % kRows;
    sums[part].resize(params.size());
    losses[part] = ClassSurvey<kRows, Rows>(call, params.data(), sums[part].data()).add(begin, rest) +
                   ClassSurvey<1, Rows>(call, params.data(), sums[part].data()).add(rest, end);
  });
  const auto gradient = all_blocks<T>(call, call.out("gradient"), 0), slope = all_blocks<T>(call, call.out("slope"), 0);
  for (int64_t k = 0; k <= rows.d; ++k) {
    for (int64_t b = 0; b < blocks; ++b) {
      Lanes sum{};
      for (const auto& of_part : sums) sum += of_part[k * blocks + b].v;
      k < rows.d ? gradient[b].store(k, sum * (1. / rows.n)) : slope[b].store(0, sum * (double(intercept) / rows.n));
    }
  }
  *call.out("loss").at<T>(0) = T(std::accumulate(losses.begin(), losses.end(), 0.) / rows.n);
}

// The means of what `of_row(i, weight, label, softmax)` gives, which is a pair.
template <class T, class F>
std::pair<double, double> mean_over_rows(const Call& call, F of_row) {
  const int64_t n = call.in("targets").size(), parts = (n + 2047) / 2048;
  const T* weights = call.in("weights").at<T>(0);
  const int32_t* labels = call.in("targets").at<int32_t>(0);
  std::vector<std::pair<double, double>> sums(parts);
  call.in_parallel(parts, [&, classes = call.integer("classes")](int64_t part) {
    Softmax row(classes);
    double first = 0, second = 0;
    for (int64_t i = n * part / parts; i < n * (part + 1) / parts; ++i) {
      const auto found = of_row(i, weights ? double(weights[i]) : 1, labels[i], row);
      first += found.first, second += found.second;
    }
    sums[part] = {first, second};
  });
  std::pair<double, double> mean;
  for (const auto& sum : sums) mean.first += sum.first / n, mean.second += sum.second / n;
  return mean;
}

template <class T>
void loss_and_gap_of_classes(const Call& call) {
  const int64_t classes = call.integer("classes");
  const T *scores = call.in("scores").at<T>(0), *towards = call.in("towards").at<T>(0),
          *duals = call.in("duals").at<T>(0);
  const double share = *call.in("share").at<T>(0);
  const Lanes places = per_lane<Lanes>([](int l) { return l; });
  const auto mean = mean_over_rows<T>(call, [=](int64_t i, double weight, int64_t label, Softmax& row) {
    row.load(scores + i * classes);
    Lanes rest{};  // the conjugate, less the pairing
    for (int64_t first = 0; first < classes; first += kLanes) {
      Lanes& z = row[first / kLanes];
      if (towards) z += share * (load_lanes(towards + i * classes, first, classes - first) - z);
      if (!duals) continue;
      const Lanes c = share / (weight > 0 ? weight : 1) * load_lanes(duals + i * classes, first, classes - first);
      const Lanes p = clip(places == double(label - first) ? c + 1 : c, Lanes{}, splat<Lanes>(1));
      rest += p * logarithm(at_least(p, splat<Lanes>(1e-300))) - c * z;
    }
    const double loss = row.normalise(label);
    return std::pair(weight * loss, weight * (loss + total(rest)));
  });
  *call.out("loss").at<T>(0) = T(mean.first), *call.out("gap").at<T>(0) = T(mean.second);
}

template <class T>
void any_derivatives(const Call& call) {
  if (!has_classes(call)) return derivatives_at<T>(call);
  const int64_t classes = call.integer("classes");
  const T* scores = call.in("scores").at<T>(0);
  T* derivatives = call.out("derivatives").at<T>(0);
  mean_over_rows<T>(call, [=](int64_t i, double weight, int64_t label, Softmax& row) {
    row.load(scores + i * classes), row.normalise(label);
    for (int64_t c = 0; c < classes; ++c) derivatives[i * classes + c] = T(weight * (row.numbers()[c] - (c == label)));
    return std::pair(0., 0.);
  });
}

template <class Rows>
void any_survey(const Call& call) {
  has_classes(call) ? survey_classes<Rows>(call) : survey<Rows>(call);
}

template <class T>
void any_loss(const Call& call) {
  has_classes(call) ? loss_and_gap_of_classes<T>(call) : loss_and_gap<T>(call);
}

}  // namespace vrjax
