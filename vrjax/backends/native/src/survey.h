// LinearProblem.survey and loss_and_gap: the loss and its gradient from one reading of the rows, on all threads.
#pragma once

#include "losses.h"
#include "products.h"

namespace vrjax {

template <class T>
VR_INLINE Lanes load_weights(const T* weights, int64_t first, int64_t count) {
  return weights ? load_lanes(weights, first, count) : per_lane<Lanes>([&](int l) { return l < count; });
}

// z[j] = <rows[first + j], params> + the intercept, which follows the coefficients.
template <class V, class Rows>
VR_INLINE void score_block(const Rows& rows, int64_t first, int64_t count, const V* params, V* z) {
  if constexpr (!Rows::kSparse && kWidth<V> == 1) {
    if (rows.d <= Rows::kNarrow) {
      for (int64_t j = 0; j < count; j += kLanes) {
        Lanes sum{};
        for (int64_t k = 0; k < rows.d; ++k) sum += rows.column(k, first + j, count - j) * params[k];
        sum += params[rows.d];
        std::memcpy(z + j, &sum, sizeof(Lanes));
      }
      return;
    }
  }
  for (int64_t j = 0; j < count; ++j)
    z[j] = rows[first + j].dot([params](int64_t k) { return params[k]; }) + params[rows.d];
}

// sums += c[j] * rows[first + j]. Dense rows go several at a time, or each would wait for the last one's stores.
template <class V, class Rows>
VR_INLINE void add_block(const Rows& rows, int64_t first, int64_t count, const V* c, V* sums) {
  int64_t j = 0;
  if constexpr (!Rows::kSparse && kWidth<V> == 1) {
    if (rows.d <= Rows::kNarrow) {
      for (int64_t k = 0; k < rows.d; ++k) {
        Lanes sum{};
        for (j = 0; j < count; j += kLanes) sum += rows.column(k, first + j, count - j) * load_lanes(c, j, count - j);
        sums[k] += total(sum);
      }
      return;
    }
    for (const int64_t d = rows.d; j + 4 <= count; j += 4) {
      rows[first + j].each(
          [=, rest = rows[first + j + 1].values, c0 = c[j], c1 = c[j + 1], c2 = c[j + 2], c3 = c[j + 3]](
              int64_t k, double a) { sums[k] += (c0 * a + c1 * rest[k]) + (c2 * rest[d + k] + c3 * rest[2 * d + k]); });
    }
  }
  for (; j < count; ++j) rows[first + j].each([factor = c[j], sums](int64_t k, double a) { sums[k] += factor * a; });
}

// One part's sums: the d coordinates of the gradient, then its intercept, then the loss.
template <class V, class Rows>
void survey_part(const Call& call, const Runs& runs, const V* params, int64_t begin, int64_t end, V* sums) {
  using T = typename Rows::Stored;
  const Rows rows(call, runs[0]);
  const auto loss = Loss<Lanes>::of<T>(call, runs);
  const T *targets = call.in("targets").at<T>(runs[0]), *weights = call.in("weights").at<T>(runs[0]);
  const T* squared_norms = call.in("squared_norms").at<T>(runs[0]);
  const Column<V, T> guess(call.in("guess"), runs), scores(call.out("scores"), runs),
      derivatives(call.out("derivatives"), runs);
  const V uses_guess = guess ? Column<V, uint8_t>(call.in("uses_guess"), runs)[0] : V{};
  const double intercept = call.integer("intercept");

  // Enough rows for their losses to be computed side by side, and few enough to still be in the cache afterwards.
  constexpr int64_t kMostRows = 64;
  const int64_t block = std::clamp<int64_t>(2048 * rows.n / (rows.entries() + 1) / kLanes * kLanes, kLanes, kMostRows);
  alignas(Lanes) V z[kMostRows] = {}, c[kMostRows] = {};
  Lanes losses{};
  V slope{};
  for (int64_t first = begin; first < end; first += block) {
    const int64_t count = std::min(block, end - first);
    score_block(rows, first, count, params, z);
    for (int64_t j = 0; j < count; j += kLanes / kWidth<V>) {
      Lanes score, y, weight;
      std::memcpy(&score, z + j, sizeof(Lanes));
      if constexpr (kWidth<V> == 1) {
        y = load_lanes(targets, first + j, count - j, 1), weight = load_weights(weights, first + j, count - j);
      } else {
        y = splat<Lanes>(targets[first + j]), weight = splat<Lanes>(weights ? weights[first + j] : 1);
      }
      const Lanes derivative = weight * loss.derivative(score, y), value = weight * loss.value(score, y);
      std::memcpy(c + j, &derivative, sizeof(Lanes));
      losses += kWidth<V> == 1 ? (weight == 0 ? Lanes{} : value) : value;
    }
    for (int64_t j = 0, i = first; j < count; ++j, ++i) {
      if (guess && squared_norms[i] + intercept > 0) c[j] = uses_guess != 0 ? guess[i] : c[j];
      if (derivatives) c[j] = derivatives.store(i, c[j]);
      scores.store(i, z[j]), slope += c[j];
    }
    add_block(rows, first, count, c, sums);
  }
  sums[rows.d] = intercept * slope;
  if constexpr (kWidth<V> == 1) sums[rows.d + 1] = total(losses);
  else sums[rows.d + 1] = losses;
}

template <class V, class Rows>
void survey_group(const Call& call, const Runs& runs) {
  using T = typename Rows::Stored;
  const Rows rows(call, runs[0]);
  const Parts parts(rows, rows.d);
  const int64_t stride = rows.d + 18;  // the margin keeps two threads' sums off one cache line
  std::vector<V> params(rows.d + 1), sums(parts.count * stride);
  const Column<V, T> coef(call.in("coef"), runs), gradient(call.out("gradient"), runs);
  for (int64_t k = 0; k < rows.d; ++k) params[k] = coef[k];
  if (call.integer("intercept")) params[rows.d] = Column<V, T>(call.in("offset"), runs)[0];
  call.in_parallel(parts.count, [&](int64_t part) {
    survey_part<V, Rows>(call, runs, params.data(), parts.begin(part), parts.end(part), &sums[part * stride]);
  });
  for (int64_t part = 1; part < parts.count; ++part) {
    for (int64_t k = 0; k < rows.d + 2; ++k) sums[k] += sums[part * stride + k];
  }
  for (int64_t k = 0; k < rows.d; ++k) gradient.store(k, sums[k] / double(rows.n));
  Column<V, T>(call.out("slope"), runs).store(0, sums[rows.d] / double(rows.n));
  Column<V, T>(call.out("loss"), runs).store(0, sums[rows.d + 1] / double(rows.n));
}

template <class Rows>
void survey(const Call& call) {
  for (const Runs& runs : group_runs(call, all_runs(call))) {
    runs.size() == 1 ? survey_group<double, Rows>(call, runs) : survey_group<Lanes, Rows>(call, runs);
  }
}

template <class T>
void derivatives_at(const Call& call) {
  const int64_t n = call.in("scores").size(), parts = (n >> 15) + 1;
  call.in_parallel(call.runs() * parts, [&](int64_t task) {
    const int64_t run = task / parts, end = n * (task % parts + 1) / parts;
    const auto loss = Loss<Lanes>::of<T>(call, {run});
    const T *scores = call.in("scores").at<T>(run), *targets = call.in("targets").at<T>(run);
    const T* weights = call.in("weights").at<T>(run);
    T* derivatives = call.out("derivatives").at<T>(run);
    for (int64_t i = n * (task % parts) / parts; i < end; i += kLanes) {
      const Lanes found = load_weights(weights, i, end - i) *
                          loss.derivative(load_lanes(scores, i, end - i), load_lanes(targets, i, end - i, 1));
      for (int l = 0; l < std::min<int64_t>(kLanes, end - i); ++l) derivatives[i + l] = T(found[l]);
    }
  });
}

// "share" is how far the scores move "towards" others, or else the factor of the "duals".
template <class T>
void loss_and_gap(const Call& call) {
  constexpr int64_t kPart = 1 << 14;
  const int64_t n = call.in("scores").size(), parts = (n + kPart - 1) / kPart;
  std::vector<std::pair<double, double>> sums(call.runs() * parts);
  call.in_parallel(sums.size(), [&](int64_t task) {
    const int64_t run = task / parts, begin = task % parts * kPart, end = std::min(begin + kPart, n);
    const auto loss = Loss<Lanes>::of<T>(call, {run});
    const T *scores = call.in("scores").at<T>(run), *duals = call.in("duals").at<T>(run);
    const T *targets = call.in("targets").at<T>(run), *weights = call.in("weights").at<T>(run);
    const T *towards = call.in("towards").at<T>(run), share = *call.in("share").at<T>(run);
    Lanes losses{}, gaps{};
    for (int64_t i = begin; i < end; i += kLanes) {
      Lanes z = load_lanes(scores, i, end - i);
      if (towards) z += double(share) * (load_lanes(towards, i, end - i) - z);
      const Lanes y = load_lanes(targets, i, end - i, 1), weight = load_weights(weights, i, end - i);
      const Lanes value = loss.value(z, y);
      losses += weight * value;
      if (!duals) continue;
      Lanes c = double(share) * load_lanes(duals, i, end - i);
      if (weights) c /= weight > 0 ? weight : splat<Lanes>(1);
      gaps += weight * (value + loss.conjugate(c, y) - c * z);
    }
    sums[task] = {total(losses), total(gaps)};
  });
  for (int64_t run = 0; run < call.runs(); ++run) {
    double losses = 0, gaps = 0;
    for (int64_t part = 0; part < parts; ++part)
      losses += sums[run * parts + part].first, gaps += sums[run * parts + part].second;
    *call.out("loss").at<T>(run) = T(losses / n), *call.out("gap").at<T>(run) = T(gaps / n);
  }
}

}  // namespace vrjax
