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
  struct Sums { double squares, weight; int64_t count; };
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
    found[k] = T(sums[k].squares + (sums[k].count < rows.n ? std::max(total - sums[k].weight, 0.) * centre[k] * centre[k] : 0));
  }
}

// Some columns of a matrix with one for each class, taken across the lanes. Lanes past the last class hold 0.
template <class T>
struct ClassBlock {
  ClassBlock(const Operand& operand, int64_t run, int64_t classes, int64_t block)
      : data(operand ? operand.at<T>(run) + block * kLanes : nullptr), stride(classes), count(std::min<int64_t>(classes - block * kLanes, kLanes)) {}

  explicit operator bool() const { return data != nullptr; }
  VR_INLINE Lanes operator[](int64_t i) const { return load_lanes(data, i * stride, count); }

  // Returns the value as it was stored.
  VR_INLINE Lanes store(int64_t i, Lanes value) const {
#pragma GCC unroll 8
    for (int l = 0; l < kLanes; ++l) {
      if (l < count) data[i * stride + l] = T(value[l]);
    }
    return per_lane<Lanes>([&](int l) { return T(value[l]); });
  }

  T* data;
  int64_t stride, count;
};

inline int64_t class_blocks(const Call& call) { return (call.integer("classes") + kLanes - 1) / kLanes; }

template <class Rows>
void times_classes(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const Parts parts(rows, 8 * rows.d);
  call.in_parallel(class_blocks(call) * parts.count, [&](int64_t task) {
    const int64_t block = task / parts.count, part = task % parts.count, classes = call.integer("classes");
    const ClassBlock<T> given(call.in("vector"), run, classes, block), scores(call.out("product"), run, classes, block);
    const std::unique_ptr<Block[]> coef(new Block[rows.d]);
    for (int64_t k = 0; k < rows.d; ++k) coef[k].v = given[k];
    for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      scores.store(i, rows[i].dot([at = coef.get()](int64_t k) { return at[k].v; }));
    }
  });
}

template <class Rows>
void transpose_times_classes(const Call& call, int64_t run) {
  using T = typename Rows::Stored;
  const Rows rows(call, run);
  const Parts parts(rows, 8 * rows.d);
  const int64_t classes = call.integer("classes");
  std::vector<std::vector<Block>> sums(class_blocks(call) * parts.count);
  call.in_parallel(sums.size(), [&](int64_t task) {
    const ClassBlock<T> factors(call.in("vector"), run, classes, task / parts.count);
    sums[task].resize(rows.d);
    for (int64_t part = task % parts.count, i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      rows[i].each([factor = factors[i], sum = sums[task].data()](int64_t k, double a) { sum[k].v += factor * a; });
    }
  });
  for (int64_t block = 0; block < class_blocks(call); ++block) {
    const ClassBlock<T> product(call.out("product"), run, classes, block);
    for (int64_t k = 0; k < rows.d; ++k) {
      Lanes sum{};
      for (int64_t part = 0; part < parts.count; ++part) sum += sums[block * parts.count + part][k].v;
      product.store(k, sum);
    }
  }
}

}  // namespace vrjax
