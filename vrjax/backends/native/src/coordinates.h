// descend of problems/coordinates.py. It holds only the members, and its loops visit only those that may move.
#pragma once

#include <bit>
#include <limits>
#include <numeric>

#include "rows.h"

namespace vrjax {

struct Variable {
  double start, first_slope, ridge, curvature, tie;
  double lower = -std::numeric_limits<double>::infinity(), upper = std::numeric_limits<double>::infinity();
  double value = start;
};

struct Effort {
  template <class T>
  static Effort of(const Call& call, int64_t run) {
    return {*call.in("cheap_entries").at<T>(run), *call.in("negligible").at<T>(run),
            *call.in("most_visits").at<int32_t>(run), *call.in("seed").at<uint32_t>(run)};
  }

  double cheap_entries, negligible;
  int64_t most_visits;
  uint32_t seed;
};

// `lines(k)` is the line of variable k, whose entries have places below `length`.
template <class Lines>
class Descent {
 public:
  Descent(const Call& call, Lines lines, int64_t length, std::vector<Variable> members, double threshold,
          double tie_weight, Effort effort)
      : variables(std::move(members)),
        image(length),
        call_(call),
        lines_(lines),
        threshold_(threshold),
        tie_weight_(tie_weight),
        effort_(effort) {}

  void run() {
    while (has_time()) {
      active_.resize(variables.size()), std::iota(active_.begin(), active_.end(), 0);
      double gain = INFINITY, previous = INFINITY, earlier;
      int sweeps = 0;
      do earlier = previous, previous = gain, gain = sweep(), ++sweeps;
      while (gain > small_gain() && gain < kQuick * earlier && has_time());
      if (sweeps == 1) break;
      for (bool goes_on = gain > small_gain(); goes_on && has_time();) goes_on = step_on_face();
    }
  }

  // How far the model has fallen.
  double fall() const {
    double change = (squared(image) + tie_weight_ * tied * tied) / 2;
    for (const Variable& v : variables) {
      const double move = v.value - v.start;
      const double growth =
          v.value * v.start > 0 ? (v.start > 0 ? move : -move) : std::abs(v.value) - std::abs(v.start);
      change += move * (v.first_slope + v.ridge * move / 2) + threshold_ * growth;
    }
    return -change;
  }

  std::vector<Variable> variables;
  std::vector<double> image;  // the lines, each times its variable's move
  double tied = 0;            // the ties, likewise
  int64_t visits = 0;

 private:
  static constexpr int kMostOperations = 1000, kMostProducts = 200, kMostTries = 8;
  static constexpr double kFine = 1e-6, kCoarse = 1e-2, kQuick = 0.7;

  struct OnFace {
    int32_t place;
    double lower, upper, slope = 0, left = 0, search = 0, direction = 0, push = 0;
  };

  bool has_time() const { return operations_ < kMostOperations && visits < effort_.most_visits; }
  double small_gain() const {
    return std::max((entries_ < effort_.cheap_entries ? kFine : kCoarse) * gained_, effort_.negligible);
  }
  bool is_free(const Variable& v) const {
    return (v.value != 0 || threshold_ == 0) && v.lower < v.value && v.value < v.upper;
  }

  static double squared(const std::vector<double>& vector) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (size_t i = 0; i < vector.size(); ++i) sum += vector[i] * vector[i];
    return sum;
  }

  VR_INLINE double times(int32_t k, const std::vector<double>& vector, double its_tied) const {
    return lines_(k).dot([at = vector.data()](int64_t i) { return at[i]; }) + tie_weight_ * variables[k].tie * its_tied;
  }

  VR_INLINE void add(int32_t k, double amount, std::vector<double>& vector, double& its_tied) const {
    lines_(k).each([amount, at = vector.data()](int64_t i, double a) { at[i] += amount * a; });
    its_tied += amount * variables[k].tie;
  }

  VR_INLINE double slope(int32_t k) const {
    const Variable& v = variables[k];
    return v.first_slope + v.ridge * (v.value - v.start) + times(k, image, tied);
  }

  // Parts with equal shares of the entries. Their number depends on the data alone.
  int64_t cut_into_parts(const std::vector<OnFace>& face) {
    int64_t entries = 0, seen = 0;
    for (const OnFace& f : face) entries += lines_(f.place).size;
    const int64_t count = std::bit_floor(std::clamp<uint64_t>(entries / (image.size() + (1 << 15)), 1, 8));
    cuts_.assign(1, 0), spares_.resize(count - 1);
    for (size_t j = 0; j < face.size(); seen += lines_(face[j++].place).size) {
      if (int64_t(cuts_.size()) < count && seen * count >= entries * int64_t(cuts_.size())) cuts_.push_back(j);
    }
    cuts_.resize(count + 1, face.size());
    return entries;
  }

  VR_INLINE void fetch_after(const std::vector<OnFace>& face, size_t j) const {
    if (Lines::kAreScattered && j + 3 < face.size()) lines_(face[j + 3].place).template prefetch<kSoon>();
  }

  template <class F>
  void on_each(std::vector<OnFace>& face, F work) const {
    call_.in_parallel(cuts_.size() - 1, [&](int64_t part) {
      for (size_t j = cuts_[part]; j < cuts_[part + 1]; ++j) fetch_after(face, j), work(face[j]);
    });
  }

  // Sets `sum` to that of the lines, each times its amount, and returns that of their ties.
  template <class F>
  double combine(const std::vector<OnFace>& face, std::vector<double>& sum, F amount) {
    std::vector<double> ties(cuts_.size() - 1);
    call_.in_parallel(ties.size(), [&](int64_t part) {
      std::vector<double>& own = part ? spares_[part - 1] : sum;
      double own_ties = 0;
      own.assign(image.size(), 0.);
      for (size_t j = cuts_[part]; j < cuts_[part + 1]; ++j)
        fetch_after(face, j), add(face[j].place, amount(face[j]), own, own_ties);
      ties[part] = own_ties;
    });
    for (const auto& spare : spares_) std::transform(sum.begin(), sum.end(), spare.begin(), sum.begin(), std::plus());
    return std::accumulate(ties.begin(), ties.end(), 0.);
  }

  void shuffle() {
    const uint32_t count = active_.size(), bits = std::bit_width(std::max(count, 2u) - 1), mask = (1u << bits) - 1;
    const uint32_t mixed = (effort_.seed + operations_) * 0x9E3779B1u, noise = (mixed ^ (mixed >> 15)) * 0x85EBCA6Bu;
    order_.resize(count + 1);
    for (uint32_t k = 0, filled = 0; filled < count; ++k) {
      uint32_t place = (k * (noise >> 3 | 1) + (noise >> 11)) & mask;
      place = ((place ^ (place >> (bits + 1) / 2)) * 0xC2B2AE35u) & mask;
      order_[filled] = active_[std::min(place, count - 1)], filled += place < count;
    }
    order_.pop_back();
  }

  // Minimises along each active variable. One that rests at a kink or a bound is then active no more.
  double sweep() {
    shuffle();
    stays_.resize(variables.size());
    double gain = 0;
    for (size_t j = 0, count = order_.size(); j < count; ++j) {
      if (j + 8 < count) __builtin_prefetch(&variables[order_[j + 8]]), lines_.prefetch(order_[j + 8]);
      if (j + 3 < count) lines_(order_[j + 3]).template prefetch<kSoon>();
      const int32_t k = order_[j];
      Variable& v = variables[k];
      entries_ += lines_(k).size;
      const double reach = 1 / v.curvature, aim = v.value - slope(k) * reach;
      const double best = clip(soft_threshold(aim, threshold_ * reach), v.lower, v.upper), move = best - v.value;
      if (move != 0) add(k, move, image, tied), v.value = best, gain += v.curvature * move * move / 2;
      const double slack = std::abs(aim - best) - threshold_ * reach;
      stays_[k] = move != 0 || is_free(v) || v.curvature * slack * slack < mean_gain_;
    }
    mean_gain_ = gain / std::max<size_t>(order_.size(), 1);
    visits += order_.size(), ++operations_, gained_ += gain;
    std::erase_if(active_, [&](int32_t k) { return !stays_[k]; });
    return gain;
  }

  // Conjugate gradients over the free variables, and a move that stops each at its edge. True if it was cut short.
  bool step_on_face() {
    std::vector<OnFace> face;
    double residual = 0, gain = 0;
    for (int32_t k : active_) {
      const Variable& v = variables[k];
      if (!is_free(v)) continue;
      const bool has_kink = threshold_ > 0;
      const double lower = has_kink && v.value > 0 ? std::max(v.lower, 0.) : v.lower,
                   upper = has_kink && v.value < 0 ? std::min(v.upper, 0.) : v.upper;
      face.push_back({k, lower, upper});
    }
    const int64_t entries = cut_into_parts(face);
    on_each(face, [&](OnFace& f) {
      f.left = f.slope = slope(f.place) + std::copysign(threshold_, variables[f.place].value);
    });
    for (OnFace& f : face) f.search = -f.left / variables[f.place].curvature, residual -= f.left * f.search / 2;
    visits += face.size(), ++operations_;
    std::vector<double> pushed(image.size());
    double overshoot = 0;
    for (int products = 0; products < kMostProducts && residual > small_gain() && overshoot <= gain && has_time();
         ++products) {
      const double its_tied = combine(face, pushed, [](const OnFace& f) { return f.search; });
      on_each(face,
              [&](OnFace& f) { f.push = times(f.place, pushed, its_tied) + variables[f.place].ridge * f.search; });
      double bend = 0, left = 0;
      for (const OnFace& f : face) bend += f.push * f.search;
      visits += face.size(), entries_ += entries, ++operations_;
      if (!(bend > 0)) break;
      const double step = 2 * residual / bend;
      overshoot = 0;
      for (OnFace& f : face) {
        const Variable& v = variables[f.place];
        f.direction += step * f.search, f.left += step * f.push, left += f.left * f.left / v.curvature / 2;
        const double aim = v.value + f.direction, beyond = aim - clip(aim, f.lower, f.upper);
        overshoot += v.curvature * beyond * beyond / 2;
      }
      for (OnFace& f : face) f.search = left / residual * f.search - f.left / variables[f.place].curvature;
      gain += step * residual, residual = left;
    }
    return gain > 0 && search(face, pushed);
  }

  // The steps 1, 1/2, ... and lastly the first edge's, for as long as each does better than the one before.
  bool search(const std::vector<OnFace>& face, std::vector<double>& pushed) {
    const auto reach = [&](const OnFace& f) {
      return f.direction == 0 ? INFINITY
                              : ((f.direction > 0 ? f.upper : f.lower) - variables[f.place].value) / f.direction;
    };
    const auto end = [&](const OnFace& f, double step) {
      return reach(f) <= step ? (f.direction > 0 ? f.upper : f.lower) : variables[f.place].value + step * f.direction;
    };
    double edge = 1, best_gain = 0, best_step = 0, best_tied = 0, step = 1;
    for (const OnFace& f : face) edge = std::min(edge, reach(f));
    std::vector<double> best(image.size());
    for (int tries = 1;; ++tries, step = tries < kMostTries ? std::max(step / 2, edge) : edge) {
      const auto move = [&](const OnFace& f) { return end(f, step) - variables[f.place].value; };
      const double its_tied = combine(face, pushed, move);
      double change = 0;
      for (const OnFace& f : face) change += move(f) * (f.slope + variables[f.place].ridge * move(f) / 2);
      ++operations_;
      const double gain = -change - (squared(pushed) + tie_weight_ * its_tied * its_tied) / 2;
      const bool is_better = gain > best_gain;
      if (is_better) best_gain = gain, best_step = step, best_tied = its_tied, best.swap(pushed);
      if (step <= edge || (best_gain > 0 && !is_better)) break;
    }
    if (best_gain == 0) return false;
    for (const OnFace& f : face) variables[f.place].value = end(f, best_step);
    for (size_t i = 0; i < image.size(); ++i) image[i] += best[i];
    tied += best_tied, gained_ += best_gain;
    return best_step < 1;
  }

  const Call& call_;
  const Lines lines_;
  const double threshold_, tie_weight_;
  const Effort effort_;
  std::vector<int32_t> active_, order_;
  std::vector<char> stays_;
  std::vector<size_t> cuts_;
  std::vector<std::vector<double>> spares_;
  double gained_ = 0, mean_gain_ = INFINITY;
  int64_t entries_ = 0;
  int operations_ = 0;
};

}  // namespace vrjax
