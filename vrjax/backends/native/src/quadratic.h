// minimise of problems/quadratic.py. Its linear solves take only the free coordinates.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

// Solves with a positive definite matrix by Cholesky's method. An indefinite one gives NaN.
class Cholesky {
 public:
  template <class Entry>
  Cholesky(int64_t size, Entry entry)
      : size_(size), width_((size + 2 * kLanes - 1) / kLanes | 1), upper_((size + 4) * width_) {
    for (int64_t p = 0; p < size; ++p) {
      for (int64_t q = p; q < size; ++q) row(p)[q] = entry(p, q);
    }
    for (int64_t first = 0; first < size; first += 4) {
      // Four rows at a time take the earlier ones off, so that those are read a quarter as often.
      for (int64_t column = first / kLanes; column * kLanes < size; column += 2) {
        Lanes tile[4][2] = {};
        for (int64_t r = 0; r < first; ++r) {
          const Block* above = &upper_[r * width_ + column];
#pragma GCC unroll 4
          for (int j = 0; j < 4; ++j)
            tile[j][0] += row(r)[first + j] * above[0].v, tile[j][1] += row(r)[first + j] * above[1].v;
        }
#pragma GCC unroll 4
        for (int j = 0; j < 4; ++j)
          upper_[(first + j) * width_ + column].v -= tile[j][0],
              upper_[(first + j) * width_ + column + 1].v -= tile[j][1];
      }
      for (int64_t p = first; p < std::min(first + 4, size); ++p) {
        for (int64_t r = first; r < p; ++r) take_off(row(p), row(r)[p], row(r), p);
        const double scale = 1 / std::sqrt(row(p)[p]);
        for (int64_t q = p; q < size; ++q) row(p)[q] *= scale;
      }
    }
  }

  void solve(double* vector) {
    for (int64_t p = 0; p < size_; ++p) take_off(vector, vector[p] /= row(p)[p], row(p), p + 1);
    for (int64_t p = size_ - 1; p >= 0; --p) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t q = p + 1; q < size_; ++q) sum += row(p)[q] * vector[q];
      vector[p] = (vector[p] - sum) / row(p)[p];
    }
  }

 private:
  VR_INLINE double* row(int64_t p) { return reinterpret_cast<double*>(&upper_[p * width_]); }

  VR_INLINE void take_off(double* __restrict target, double factor, const double* __restrict source,
                          int64_t from) const {
    for (int64_t q = from; q < size_; ++q) target[q] -= factor * source[q];
  }

  const int64_t size_, width_;
  std::vector<Block> upper_;
};

template <class T>
class Quadratic {
 public:
  Quadratic(const Call& call, int64_t run)
      : size_(call.in("point").size()),
        hessian_(call.in("hessian").at<T>(run)),
        thresholds_(call.in("thresholds").at<T>(run)),
        lower_(call.in("lower").at<T>(run)),
        upper_(call.in("upper").at<T>(run)),
        here_{{call.in("point").at<T>(run), call.in("point").at<T>(run) + size_},
              {call.in("slope").at<T>(run), call.in("slope").at<T>(run) + size_}} {}

  const std::vector<double>& minimise() {
    const int sweeps =
        lower_ || std::any_of(thresholds_, thresholds_ + size_, [](T threshold) { return threshold > 0; }) ? 20 : 1;
    double gained = 0;
    Face face = Face::kSolved;
    for (int round = 0; round < 100; ++round) {
      const Place before = here_;
      const bool was_cut = face == Face::kCut;
      for (int sweep = 0; !was_cut && sweep < sweeps; ++sweep) {
        for (int64_t k = 0; k < size_; ++k) move(here_, k, best_alone(k));
      }
      face = solve_on_face();
      bool is_exact = face == Face::kSolved;
      for (int64_t k = 0; k < size_; ++k) is_exact &= is_free(k) || best_alone(k) == here_.point[k];
      const double gain = -change(before, here_);
      if (face != Face::kCut && (is_exact || !(was_cut || gain > 1e-9 * gained))) break;
      gained += gain;
    }
    return here_.point;
  }

 private:
  enum class Face { kSolved, kCut, kFailed };
  struct Place {
    std::vector<double> point, slope;
  };

  double inside(int64_t k, double value) const { return lower_ ? clip<double>(value, lower_[k], upper_[k]) : value; }

  bool is_free(int64_t k) const {
    const double value = here_.point[k];
    return (value != 0 || thresholds_[k] == 0) && (!lower_ || (lower_[k] < value && value < upper_[k]));
  }

  double best_alone(int64_t k) const {
    const double curvature = hessian_[k * (size_ + 1)];
    return inside(k, soft_threshold<double>(here_.point[k] * curvature - here_.slope[k], thresholds_[k]) / curvature);
  }

  void move(Place& place, int64_t k, double value) const {
    const double distance = value - place.point[k];
    if (distance == 0) return;
    double* __restrict slope = place.slope.data();
    const T* __restrict row = hessian_ + k * size_;
    for (int64_t q = 0; q < size_; ++q) slope[q] += distance * row[q];
    place.point[k] = value;
  }

  double change(const Place& from, const Place& to) const {
    double sum = 0;
    for (int64_t k = 0; k < size_; ++k) {
      sum += (to.point[k] - from.point[k]) * (from.slope[k] + to.slope[k]) / 2 +
             thresholds_[k] * (std::abs(to.point[k]) - std::abs(from.point[k]));
    }
    return sum;
  }

  Face solve_on_face() {
    std::vector<int64_t> free;
    std::vector<double> moves;
    for (int64_t k = 0; k < size_; ++k) {
      if (is_free(k))
        free.push_back(k), moves.push_back(-here_.slope[k] - std::copysign(double(thresholds_[k]), here_.point[k]));
    }
    Cholesky(free.size(), [&](int64_t p, int64_t q) {
      return hessian_[free[p] * size_ + free[q]];
    }).solve(moves.data());
    if (!std::all_of(moves.begin(), moves.end(), [](double value) { return std::isfinite(value); }))
      return Face::kFailed;
    const auto end = [&](size_t j) {
      const double start = here_.point[free[j]], target = start + moves[j];
      return inside(free[j], thresholds_[free[j]] > 0 && start * target < 0 ? 0 : target);
    };
    const auto crosses = [&](size_t j) { return end(j) != here_.point[free[j]] + moves[j]; };
    const auto reach = [&](size_t j) { return crosses(j) ? (end(j) - here_.point[free[j]]) / moves[j] : 1; };
    double least = 1;
    for (size_t j = 0; j < free.size(); ++j) least = std::min(least, reach(j));
    Place cut = here_, projected = here_;
    for (size_t j = 0; j < free.size(); ++j) {
      move(cut, free[j],
           crosses(j) && reach(j) == least ? end(j) : inside(free[j], here_.point[free[j]] + least * moves[j]));
      if (least < 1) move(projected, free[j], end(j));
    }
    here_ = least < 1 && change(here_, projected) < change(here_, cut) ? projected : cut;
    return least == 1 ? Face::kSolved : Face::kCut;
  }

  const int64_t size_;
  const T *hessian_, *thresholds_, *lower_, *upper_;
  Place here_;
};

template <class T>
void minimise(const Call& call) {
  call.in_parallel(call.runs(), [&](int64_t run) {
    Quadratic<T> model(call, run);
    std::copy_n(model.minimise().begin(), call.out("minimum").size(), call.out("minimum").at<T>(run));
  });
}

}  // namespace vrjax
