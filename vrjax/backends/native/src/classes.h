// Matrices with a column for each class, whose classes lie across the lanes; and the rows' products with them.
#pragma once

#include "pages.h"
#include "products.h"

namespace vrjax {

// Some columns of a matrix with one for each class, taken across the lanes. Lanes past the last class hold 0.
template <class T>
struct ClassBlock {
  ClassBlock(const Operand& operand, int64_t run, int64_t classes, int64_t block)
      : data(operand ? operand.at<T>(run) + block * kLanes : nullptr),
        stride(classes),
        count(std::min<int64_t>(classes - block * kLanes, kLanes)) {}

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

// Calls f(count, first) for each stretch of up to four blocks, with the count as a constant.
template <class F>
VR_INLINE void in_fours(int64_t blocks, F f) {
  int64_t first = 0;
  for (; first + 4 <= blocks; first += 4) f(std::integral_constant<int, 4>(), first);
  if (blocks - first == 3) f(std::integral_constant<int, 3>(), first);
  if (blocks - first == 2) f(std::integral_constant<int, 2>(), first);
  if (blocks - first == 1) f(std::integral_constant<int, 1>(), first);
}

template <class T>
std::vector<ClassBlock<T>> all_blocks(const Call& call, const Operand& operand, int64_t run) {
  std::vector<ClassBlock<T>> blocks;
  for (int64_t b = 0; b < class_blocks(call); ++b) blocks.emplace_back(operand, run, call.integer("classes"), b);
  return blocks;
}

template <class T>
void times_classes(const Call& call, int64_t run) {
  const CsrRows<T> rows(call, run);
  const Parts parts(rows, 0);
  const auto given = all_blocks<T>(call, call.in("vector"), run),
             scores = all_blocks<T>(call, call.out("product"), run);
  const int64_t blocks = given.size();
  PagedVector<Block> coef(rows.d * blocks);
  for (int64_t k = 0; k < rows.d; ++k) {
    for (int64_t b = 0; b < blocks; ++b) coef[k * blocks + b].v = given[b][k];
  }
  call.in_parallel(parts.count, [&, at = coef.data()](int64_t part) {
    for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      in_fours(blocks, [&, row = rows[i]](auto count, int64_t first) __attribute__((always_inline)) {
        constexpr int kCount = decltype(count)::value;
        Lanes sums[kCount] = {};
        for (int64_t e = 0; e < row.size; ++e) {
#pragma GCC unroll 4
          for (int b = 0; b < kCount; ++b) sums[b] += double(row.values[e]) * at[row.columns[e] * blocks + first + b].v;
        }
#pragma GCC unroll 4
        for (int b = 0; b < kCount; ++b) scores[first + b].store(i, sums[b]);
      });
    }
  });
}

template <class Rows, class T = typename Rows::Stored>
void transpose_times_classes(const Call& call, int64_t run) {
  const Rows rows(call, run);
  const Parts parts(rows, 4 * rows.d);
  const auto given = all_blocks<T>(call, call.in("vector"), run),
             product = all_blocks<T>(call, call.out("product"), run);
  const int64_t blocks = given.size();
  std::vector<PagedVector<Block>> sums(parts.count);
  call.in_parallel(parts.count, [&, blocks](int64_t part) {
    sums[part].resize(rows.d * blocks);
    Block* at = sums[part].data();
    for (int64_t i = parts.begin(part), end = parts.end(part); i < end; ++i) {
      in_fours(blocks, [&, row = rows[i]](auto count, int64_t first) __attribute__((always_inline)) {
        constexpr int kCount = decltype(count)::value;
        Lanes factors[kCount];
#pragma GCC unroll 4
        for (int b = 0; b < kCount; ++b) factors[b] = given[first + b][i];
        for (int64_t e = 0, stride = blocks; e < row.size; ++e) {
          Block* sum = at + row.column(e) * stride + first;
          const double a = row.values[e];
#pragma GCC unroll 4
          for (int b = 0; b < kCount; ++b) sum[b].v += a * factors[b];
        }
      });
    }
  });
  for (int64_t k = 0; k < rows.d; ++k) {
    for (int64_t b = 0; b < blocks; ++b) {
      Lanes sum{};
      for (const auto& of_part : sums) sum += of_part[k * blocks + b].v;
      product[b].store(k, sum);
    }
  }
}

}  // namespace vrjax
