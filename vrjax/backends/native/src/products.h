// Products with the whole matrix, for full gradients and stopping tests.
#pragma once

#include "rows.h"

namespace vrjax {

// The rows cut into parts for threads. The cut depends on the data alone, so every machine adds in the same order.
struct Parts {
  // Each part makes `sums` partial sums, which must stay O(n + d) in all.
  template <class Rows>
  Parts(const Rows& rows, int64_t sums) : n(rows.n) {
    const int64_t most = std::min({n, int64_t(32), 2 + n / (sums + 1)});
    count = std::clamp<int64_t>((rows.entries() + n) / (4 * sums + (1 << 15)), 1, most);
  }

  int64_t begin(int64_t part) const { return n * part / count; }
  int64_t end(int64_t part) const { return begin(part + 1); }

  int64_t n, count;
};

template <class Rows>
void times(const Call& call) {
  using T = typename Rows::Stored;
  const Parts parts(Rows(call, 0), 0);
  call.in_parallel(call.runs() * parts.count, [&](int64_t task) {
    const int64_t run = task % call.runs(), part = task / call.runs();
    const Rows rows(call, run);
    const T* coef = call.in("vector").at<T>(run);
    T* scores = call.out("product").at<T>(run);
    for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      scores[i] = T(rows[i].dot([coef](int64_t k) { return double(coef[k]); }));
    }
  });
}

template <class Rows>
void transpose_times(const Call& call) {
  using T = typename Rows::Stored;
  const int64_t d = call.integer("d");
  const Parts parts(Rows(call, 0), d);
  std::vector<std::vector<double>> sums(call.runs() * parts.count);
  call.in_parallel(sums.size(), [&](int64_t task) {
    const int64_t run = task % call.runs(), part = task / call.runs();
    const Rows rows(call, run);
    const T* factors = call.in("vector").at<T>(run);
    std::vector<double> sum(d + 8);  // the margin keeps two threads' sums off one cache line
    for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      rows[i].each([factor = double(factors[i]), sum = sum.data()](int64_t k, double a) { sum[k] += factor * a; });
    }
    sums[task] = std::move(sum);
  });
  for (int64_t run = 0; run < call.runs(); ++run) {
    for (int64_t part = 1; part < parts.count; ++part) {
      for (int64_t k = 0; k < d; ++k) sums[run][k] += sums[part * call.runs() + run][k];
    }
    std::copy_n(sums[run].begin(), d, call.out("product").at<T>(run));
  }
}

// Rows.scatter, for sparse rows.
template <class Rows>
void scatter(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  struct Sums {
    double squares, weight;
    int64_t count;
  };
  const Rows rows(call, run);
  const T *weights = call.in("weights").at<T>(run), *centre = call.in("centre").at<T>(run);
  std::vector<Sums> sums(rows.d);
  double total = 0;
  for (int64_t i = 0; i < rows.n; total += weights[i++]) {
    rows[i].each([&, weight = double(weights[i])](int64_t k, double a) {
      sums[k].squares += weight * (a - centre[k]) * (a - centre[k]), sums[k].weight += weight, ++sums[k].count;
    });
  }
  T* found = call.out("scatter").at<T>(run);
  for (int64_t k = 0; k < rows.d; ++k) {
    found[k] = T(sums[k].squares +
                 (sums[k].count < rows.n ? std::max(total - sums[k].weight, 0.) * centre[k] * centre[k] : 0));
  }
}

}  // namespace vrjax
