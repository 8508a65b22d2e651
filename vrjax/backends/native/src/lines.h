// over_columns and over_rows of problems/lines.py.
#pragma once

#include <utility>

#include "coordinates.h"
#include "products.h"

namespace vrjax {

constexpr double kDamping = 1e-11;

template <class Rows>
struct ChosenRows {
  static constexpr bool kAreScattered = true;

  VR_INLINE auto operator()(int32_t k) const { return rows[chosen[k]]; }
  VR_INLINE void prefetch(int32_t k) const {
    if constexpr (Rows::kSparse) __builtin_prefetch(rows.offsets + chosen[k]);
  }

  Rows rows;
  const int32_t* chosen;
};

// A copy of some columns, each in one piece.
template <class Rows>
class ChosenColumns {
 public:
  struct View {
    static constexpr bool kAreScattered = false;

    VR_INLINE auto operator()(int32_t k) const {
      if constexpr (Rows::kSparse) return LongRow{{values + starts[k], places + starts[k], starts[k + 1] - starts[k]}};
      else return DenseRow<double>{values + starts[k], starts[k + 1] - starts[k]};
    }
    VR_INLINE void prefetch(int32_t k) const { __builtin_prefetch(starts + k); }

    const double* values;
    const int32_t* places;
    const int64_t* starts;
  };

  ChosenColumns(const Call& call, const Rows& rows, const std::vector<int32_t>& chosen) : starts_(chosen.size() + 1) {
    if constexpr (Rows::kSparse) copy_sparse(call, rows, chosen);
    else copy_dense(call, rows, chosen);
  }

  View view() const { return {values_.get(), places_.get(), starts_.data()}; }

  // Calls visit(row, value) for each entry of column k. It may change the value.
  template <class F>
  VR_INLINE void edit(int32_t k, F visit) {
    double* values = values_.get() + starts_[k];
    for (int64_t e = 0, size = starts_[k + 1] - starts_[k]; e < size; ++e)
      visit(Rows::kSparse ? places_[starts_[k] + e] : e, values[e]);
  }

 private:
  void copy_dense(const Call& call, const Rows& rows, const std::vector<int32_t>& chosen) {
    constexpr int64_t kTile = 16;
    const int64_t count = chosen.size();
    for (int64_t k = 0; k <= count; ++k) starts_[k] = k * rows.n;
    values_.reset(new double[count * rows.n]);
    const Parts parts(rows, 0);
    call.in_parallel(count * rows.n < (1 << 15) ? 1 : parts.count,
                     [&, is_whole = count * rows.n < (1 << 15)](int64_t part) {
                       const int64_t end = is_whole ? rows.n : parts.end(part);
                       for (int64_t first = parts.begin(part); first < end; first += kTile) {
                         for (int64_t k = 0; k < count; ++k) {
                           for (int64_t i = first; i < std::min(first + kTile, end); ++i)
                             values_[k * rows.n + i] = rows[i].values[chosen[k]];
                         }
                       }
                     });
  }

  // A counting sort, with a count for each part of the rows.
  void copy_sparse(const Call& call, const Rows& rows, const std::vector<int32_t>& chosen) {
    const int64_t count = chosen.size();
    const Parts parts(rows, rows.d + rows.n / 8);
    std::vector<std::vector<int32_t>> next(
        parts.count);  // for each column, where its next entry goes; negative unless it is chosen
    call.in_parallel(parts.count, [&](int64_t part) {
      next[part].resize(rows.d);
      int32_t* sizes = next[part].data();
      const int32_t *first = rows.columns + rows.offsets[parts.begin(part)],
                    *last = rows.columns + rows.offsets[parts.end(part)];
      for (const int32_t* column = first; column < last; ++column) --sizes[*column];
    });
    for (int64_t k = 0, filled = 0; k < count; starts_[++k] = filled) {
      for (auto& of_part : next) filled -= std::exchange(of_part[chosen[k]], filled);
    }
    values_.reset(new double[starts_[count] + kAhead]), places_.reset(new int32_t[starts_[count] + 2 * kAhead]);
    call.in_parallel(parts.count, [&, values = values_.get(), places = places_.get()](int64_t part) {
      std::vector<int32_t> found;
      int32_t* at = next[part].data();
      for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
        const auto row = rows[i];
        if (int64_t(found.size()) < row.size) found.resize(row.size);
        int64_t size = 0;
        for (int32_t e = 0; e < row.size; ++e)
          found[size] = e, size += at[row.columns[e]] >= 0;  // no branch to mispredict
        for (int64_t j = 0; j < size; ++j) {
          const int32_t place = at[row.columns[found[j]]]++;
          __builtin_prefetch(values + place + kAhead, 1), __builtin_prefetch(places + place + 2 * kAhead, 1);
          values[place] = row.values[found[j]], places[place] = i;
        }
      }
    });
  }

  static constexpr int64_t kAhead = 8;  // a cache line of values
  std::vector<int64_t> starts_;
  std::unique_ptr<double[]> values_;
  std::unique_ptr<int32_t[]> places_;
};

inline std::vector<int32_t> members_of(const Call& call, int64_t run) {
  const bool* is_member = call.in("is_member").at<bool>(run);
  std::vector<int32_t> members;
  for (int64_t k = 0, size = call.in("is_member").size(); k < size; ++k) {
    if (is_member[k]) members.push_back(k);
  }
  return members;
}

template <class Rows>
void over_rows(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const auto input = [&](const char* name) { return call.in(name).at<T>(run); };
  const T *point = input("point"), *slope = input("slope"), *ridge = input("ridge"), *norms = input("squared_norms");
  const T *lower = input("lower"), *upper = input("upper");
  const double tie_weight = *input("tie_weight");
  const std::vector<int32_t> members = members_of(call, run);
  std::vector<Variable> variables;
  variables.reserve(members.size());
  for (int32_t i : members)
    variables.push_back(
        {point[i], slope[i], ridge[i], double(norms[i]) + tie_weight + ridge[i], 1, lower[i], upper[i]});
  Descent descent(call, ChosenRows<Rows>{rows, members.data()}, rows.d, std::move(variables), 0, tie_weight,
                  Effort::of<T>(call, run));
  descent.run();
  call.initialise_outputs(run);
  T* found = call.out("point").at<T>(run);
  for (size_t k = 0; k < members.size(); ++k) found[members[k]] = T(descent.variables[k].value);
  std::copy(descent.image.begin(), descent.image.end(), call.out("image").at<T>(run));
  *call.out("visits").at<int32_t>(run) = descent.visits;
}

template <class Rows>
void over_columns(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const auto input = [&](const char* name) { return call.in(name).at<T>(run); };
  const T *point = input("point"), *slope = input("slope"), *curvatures = input("curvatures"), *lower = input("lower"),
          *upper = input("upper");
  const bool fits_intercept = call.integer("intercept");
  const double l2 = *input("l2"), total = std::accumulate(curvatures, curvatures + rows.n, 0.);
  const double intercept_slope = fits_intercept ? slope[rows.d] : 0, eps = std::numeric_limits<T>::epsilon();
  std::vector<double> roots(rows.n);
  for (int64_t i = 0; i < rows.n; ++i) roots[i] = std::sqrt(double(curvatures[i]));

  call.initialise_outputs(run);
  T *found = call.out("point").at<T>(run), *diagonal = call.out("diagonal").at<T>(run);
  const std::vector<int32_t> members = members_of(call, run);
  ChosenColumns<Rows> columns(call, rows, members);
  const int64_t count = members.size(), parts = std::clamp<int64_t>(columns.view().starts[count] >> 15, 1, 16);
  std::vector<Variable> variables(count);
  std::vector<double> means(count);
  call.in_parallel(parts, [&](int64_t part) {
    for (int64_t k = count * part / parts; k < count * (part + 1) / parts; ++k) {
      const auto column = columns.view()(k);
      const double mean = fits_intercept ? column.dot([=](int64_t i) { return double(curvatures[i]); }) / total : 0;
      const double shift = column.size == rows.n ? mean : 0, tie = std::sqrt(total) * (mean - shift);
      columns.edit(k, [shift, roots = roots.data()](int64_t i, double& a) { a = roots[i] * (a - shift); });
      const double squares =
          DenseRow<double>{column.values, column.size}.dot([&](int64_t e) { return column.values[e]; });
      const int32_t j = members[k];
      const double variance = std::max(squares - tie * tie, 0.), ridge = l2 + kDamping * squares + 1e-30;
      const bool is_constant = variance <= 16 * eps * eps * total * mean * mean;
      const double own_slope = (is_constant ? 0 : slope[j] - mean * intercept_slope) + l2 * point[j];
      variables[k] = {point[j], own_slope, ridge, variance + ridge, tie};
      if (lower) variables[k].lower = lower[j], variables[k].upper = upper[j];
      means[k] = mean, diagonal[j] = T(variance + total * mean * mean);
    }
  });
  Descent descent(call, columns.view(), rows.n, std::move(variables), *input("l1"), -1, Effort::of<T>(call, run));
  descent.run();
  double offset = -intercept_slope / total;
  for (int64_t k = 0; k < count; ++k) {
    found[members[k]] = T(descent.variables[k].value);
    offset -= means[k] * (double(found[members[k]]) - point[members[k]]);
  }
  found[rows.d] = T(point[rows.d] + offset), diagonal[rows.d] = T(fits_intercept * total);
  *call.out("promised").at<T>(run) = T(descent.fall() + intercept_slope * intercept_slope / total / 2);
}

}  // namespace vrjax
