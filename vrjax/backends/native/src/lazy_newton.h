// LazyNewton.step of methods/lazy_newton.py, for one run with no box. It takes steps until a stopping test is likely to
// pass, so that a small problem is solved in one call.
#pragma once

#include <limits>

#include "hessian.h"
#include "quadratic.h"

namespace vrjax {

template <class Rows>
class LazyNewton {
 public:
  explicit LazyNewton(const Call& call)
      : call_(call),
        n_(call.integer("n")),
        classes_(call.integer("classes")),
        size_(call.in("params").size()),
        penalised_(size_ - classes_),
        l1_(number("l1")),
        l2_(number("l2")),
        hessian_(call.out("hessian").at<T>(0)),
        floor_(number("floor")),
        promised_(number("promised")),
        stride_(std::max(*call.in("stride").at<int32_t>(0), 1)),
        is_due_(*call.in("is_due").at<bool>(0)),
        here_{copy_of("params"), copy_of("gradient"), number("loss"), call.in("scores").at<T>(0)},
        ahead_(here_),
        model_(size_ * size_),
        slope_(size_),
        thresholds_(size_) {
    if (!is_due_) call.out("hessian").copy_from(call.in("hessian"), 0);
    std::fill_n(thresholds_.begin(), penalised_, l1_);
  }

  // "counts" has the evaluations that must be made, those that may be, and the most steps. It comes back with the
  // evaluations made, the steps taken, and whether the next is one that the kernel leaves to Python.
  void run() {
    const int64_t* counts = call_.in("counts").at<int64_t>(0);
    int64_t steps = 0;
    bool is_swamped = false, is_near = false;
    while (steps < counts[2] && (evaluations_ < counts[0] || (evaluations_ < counts[1] && !is_near))) {
      if ((is_swamped = !step())) break;
      ++steps, is_near = number("tol") > 0 && (has_stalled_ || may_have_converged());
    }
    if (T* scores = call_.out("scores").at<T>(0); scores != here_.scores)
      std::copy_n(here_.scores, n_ * classes_, scores);
    std::copy(here_.params.begin(), here_.params.end(), call_.out("params").at<T>(0));
    std::copy(here_.gradient.begin(), here_.gradient.end(), call_.out("gradient").at<T>(0));
    *call_.out("loss").at<T>(0) = here_.loss, *call_.out("floor").at<T>(0) = floor_;
    *call_.out("promised").at<T>(0) = promised_;
    *call_.out("stride").at<int32_t>(0) = stride_, *call_.out("is_due").at<bool>(0) = is_due_;
    int64_t* made = call_.out("counts").at<int64_t>(0);
    made[0] = evaluations_, made[1] = steps, made[2] = is_swamped;
  }

 private:
  using T = typename Rows::Stored;
  using Vector = std::vector<T>;
  static constexpr double kEps = std::numeric_limits<T>::epsilon(), kDamping = sizeof(T) == 8 ? 1e-11 : 1e-5;

  struct Point {
    Vector params, gradient;
    T loss;
    const T* scores;
  };

  T number(const char* name) const { return *call_.in(name).at<T>(0); }
  Vector copy_of(const char* name) const { return {call_.in(name).at<T>(0), call_.in(name).at<T>(0) + size_}; }
  Operand of_rows(const T* scores) const { return {scores, n_ * classes_}; }
  Operand of_params(const Vector& vector) const { return {vector.data(), size_}; }
  double moved(int64_t k) const { return double(ahead_.params[k]) - here_.params[k]; }

  // At this share of the way ahead.
  double penalty(double share) const {
    double sum = 0;
    for (int64_t k = 0; k < penalised_; ++k) {
      const double value = here_.params[k] + share * moved(k);
      sum += l1_ * std::abs(value) + l2_ / 2 * value * value;
    }
    return sum;
  }

  // The matrix times the move ahead.
  std::vector<double> pushed(const T* matrix) const {
    std::vector<double> product(size_);
    for (int64_t k = 0; k < size_; ++k) {
      if (const double move = moved(k); move != 0)
        DenseRow<T>{matrix + k * size_, size_}.each(
            [move, at = product.data()](int64_t q, double a) { at[q] += move * a; });
    }
    return product;
  }

  void survey_ahead() {
    T* scores = call_.out("scores").at<T>(0);
    if (scores == here_.scores) {
      if (!spare_) spare_.reset(new T[n_ * classes_]);
      scores = spare_.get();
    }
    const T *params = ahead_.params.data(), *gradient = ahead_.gradient.data();
    any_survey<Rows>(call_.with({{"coef", {params, penalised_}}, {"offset", {params + penalised_, classes_}}},
                                {{"loss", {&ahead_.loss, 1}},
                                 {"scores", of_rows(scores)},
                                 {"gradient", {gradient, penalised_}},
                                 {"slope", {gradient + penalised_, classes_}}}));
    ahead_.scores = scores, evaluations_ += n_;
  }

  // False if the damping has set the step.
  bool step() {
    if (is_due_) {
      const T least = floor_ * number("usual_curvature");
      hessian<Rows>(call_.with({{"scores", of_rows(here_.scores)}, {"floor", {&least, 1}}, {"stride", {&stride_, 1}}},
                               {{"hessian", call_.out("hessian")}}),
                    0);
    }
    const double promised = aim();
    if (std::isnan(promised)) {
      const bool is_exact = is_due_ && stride_ == 1;
      is_due_ = true, stride_ = 1;
      return !is_exact && step();
    }
    evaluations_ += is_due_ ? n_ / stride_ : 0;
    survey_ahead();
    const double step_size = search(promised);
    has_stalled_ = step_size < 1e-6;
    if (step_size != 1) {
      for (int64_t k = 0; k < size_; ++k) ahead_.params[k] = T(ahead_.params[k] + (step_size - 1) * moved(k));
      survey_ahead();
    }
    const bool is_misled = stride_ > 1 && is_about_few_rows();
    const bool is_fresh = is_due_, is_slow = !is_fresh && promised > 0.1 * promised_;
    is_due_ = is_misled || is_slow || step_size != 1, promised_ = T(promised);
    if (is_due_) stride_ = is_misled || step_size < 1 ? 1 : std::max(stride_ / 2, 1);
    else correct();
    if (is_misled) return true;
    const double lowest = std::clamp(1e-6 * ahead_.loss, 1e-30, 1e-14);
    const T floor = T(clip(step_size < 1 ? floor_ / step_size : floor_ / 100., lowest, 1.));
    floor_ = is_fresh ? floor : std::max(floor, floor_);
    here_ = ahead_;
    return true;
  }

  // Puts the model's minimum ahead, and returns the gain that it promises; or NaN if it is swamped.
  double aim() {
    std::copy_n(hessian_, size_ * size_, model_.begin());
    const auto damping = [&](int64_t k) { return kDamping * hessian_[k * (size_ + 1)] + 1e-30; };
    for (int64_t k = 0; k < size_; ++k) {
      const double l2 = k < penalised_ ? l2_ : 0;
      model_[k * (size_ + 1)] += T(l2 + damping(k)), slope_[k] = T(here_.gradient[k] + l2 * here_.params[k]);
    }
    minimise<T>(call_.with({{"hessian", {model_.data(), size_ * size_}},
                            {"slope", of_params(slope_)},
                            {"point", of_params(here_.params)},
                            {"thresholds", of_params(thresholds_)}},
                           {{"minimum", of_params(ahead_.params)}}));
    const std::vector<double> push = pushed(model_.data());
    double promised = 0, damped = 0;
    for (int64_t k = 0; k < size_; ++k) {
      const double growth = std::abs(double(ahead_.params[k])) - std::abs(here_.params[k]);
      promised -= moved(k) * (slope_[k] + push[k] / 2) + thresholds_[k] * growth;
      damped += damping(k) * moved(k) * moved(k);
    }
    const double noise = kEps * kEps / 16 + n_ * 0x1p-104;
    const bool is_swamped = damped > noise / kDamping * std::abs(here_.loss) && damped > 0.25 * promised;
    return is_swamped || !std::isfinite(promised) ? NAN : promised;
  }

  double search(double promised) {
    const double before = here_.loss + penalty(0), size = std::abs(before);
    double squares = 0;
    for (int64_t k = 0; k < size_; ++k) squares += double(model_[k * (size_ + 1)]) * here_.params[k] * here_.params[k];
    const double terms = kEps * std::sqrt(squares);
    rounding_ = std::max(64 * kEps * size, 32 * kEps * size + 8 * terms * std::sqrt(size / n_) + 4 * terms * terms);
    const auto gain_at = [&](T share) {
      T loss, gap;
      any_loss<T>(
          call_.with({{"scores", of_rows(here_.scores)}, {"towards", of_rows(ahead_.scores)}, {"share", {&share, 1}}},
                     {{"loss", {&loss, 1}}, {"gap", {&gap, 1}}}));
      return before - loss - penalty(share);
    };
    double step_size = 1, gain = before - ahead_.loss - penalty(1);
    if (gain > 1.1 * promised + 16 * rounding_) {
      for (double found; step_size < 8 && (found = gain_at(T(2 * step_size))) > gain;) step_size *= 2, gain = found;
      return step_size;
    }
    while (!(gain >= 0.1 * step_size * promised - rounding_) && step_size > 1e-12) gain = gain_at(T(step_size /= 2));
    return step_size;
  }

  bool is_about_few_rows() const {
    double largest = 0, sum = 0;
    const T *before = here_.scores, *after = ahead_.scores;
#pragma omp simd reduction(+ : sum) reduction(max : largest)
    for (int64_t i = 0; i < n_ * classes_; ++i) {
      const double square = double(after[i] - before[i]) * (after[i] - before[i]);
      sum += square, largest = square > largest ? square : largest;
    }
    return largest > std::max(sum / (4 * stride_ * classes_), 25.);
  }

  // BFGS's update.
  void correct() {
    std::vector<double> push = pushed(hessian_), change(size_);
    double expected = 0, found = 0;
    for (int64_t k = 0; k < size_; ++k) {
      change[k] = double(ahead_.gradient[k]) - here_.gradient[k];
      expected += moved(k) * push[k], found += moved(k) * change[k];
    }
    if (!(found > expected / 100 && found < 100 * expected)) return;
    for (int64_t k = 0; k < size_; ++k) change[k] /= std::sqrt(found), push[k] /= std::sqrt(expected);
    for (int64_t p = 0; p < size_; ++p) {
      T* __restrict row = hessian_ + p * size_;
      for (int64_t q = 0; q < size_; ++q) row[q] = T(row[q] + (change[p] * change[q] - push[p] * push[q]));
    }
  }

  // A guess at the duality gap, from the penalty's part of it. It only decides when Python makes the real test.
  bool may_have_converged() const {
    const double objective = here_.loss + penalty(0), first = number("first_objective"), tol = number("tol");
    const double enough = tol * std::min(std::max(first - objective, std::abs(first) / 100), 20 * std::abs(objective));
    if (!std::isfinite(objective)) return true;
    if (!(promised_ > std::max(enough * 1e-3, rounding_ / 64)) || l1_ + l2_ == 0)
      return !(promised_ > std::max(enough, rounding_));
    double largest = l1_, gap = 0;
    for (int64_t k = 0; l2_ == 0 && k < penalised_; ++k)
      largest = std::max<double>(largest, std::abs(here_.gradient[k]));
    for (int64_t k = 0; k < penalised_; ++k) {
      const double value = here_.params[k], slope = here_.gradient[k] * (l2_ == 0 ? l1_ / largest : 1);
      const double pull = l2_ * value + soft_threshold<double>(slope, l1_);
      gap += l1_ * std::abs(value) + clip<double>(slope, -l1_, l1_) * value + (l2_ > 0 ? pull * pull / (2 * l2_) : 0);
    }
    return gap <= enough / 2;
  }

  const Call& call_;
  const int64_t n_, classes_, size_, penalised_;
  const T l1_, l2_;
  T* const hessian_;
  T floor_, promised_;
  int32_t stride_;
  bool is_due_;
  Point here_, ahead_;
  Vector model_, slope_, thresholds_;
  std::unique_ptr<T[]> spare_;
  double rounding_ = 0;
  bool has_stalled_ = false;
  int64_t evaluations_ = 0;
};

}  // namespace vrjax
