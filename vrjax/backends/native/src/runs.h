// The runs of a vmapped call, in groups that share their rows and take one vector lane each.
#pragma once

#include "call.h"
#include "lanes.h"

namespace vrjax {

using Runs = std::vector<int64_t>;

// One array of each of the runs that share a loop, read and written across the lanes.
template <class V, class T>
class Column {
 public:
  // Spare lanes repeat the last run: they compute and store the very same numbers.
  VR_APART Column(const Operand& operand, const Runs& runs) {
    for (size_t l = 0; l < kWidth<V>; ++l) data_[l] = operand.at<T>(runs[std::min(l, runs.size() - 1)]);
  }

  explicit operator bool() const { return data_[0] != nullptr; }
  VR_INLINE V operator[](int64_t i) const {
    return per_lane<V>([&](int l) { return data_[l][i]; });
  }

  // Returns the value as it was stored, so that a mean kept beside the array follows it exactly.
  VR_INLINE V store(int64_t i, V value) const {
    for (int l = 0; l < kWidth<V>; ++l) data_[l][i] = T(lane(value, l));
    if constexpr (std::is_same_v<T, double>) return value;
    return per_lane<V>([&](int l) { return T(lane(value, l)); });
  }

  VR_INLINE void prefetch(int64_t i) const {
    for (int l = 0; l < kWidth<V>; ++l) __builtin_prefetch(data_[l] + i);
  }

 private:
  T* data_[kWidth<V>];
};

// The runs of a group have the same data, and equal values in the arrays that `alike` names.
inline std::vector<Runs> group_runs(const Call& call, const Runs& runs, std::initializer_list<const char*> alike = {}) {
  std::vector<const Operand*> data, others;
  for (auto name : {"values", "columns", "offsets", "targets", "weights", "squared_norms"})
    data.push_back(&call.in(name));
  for (auto name : alike) others.push_back(&call.in(name));
  std::vector<Runs> groups;
  for (int64_t run : runs) {
    const auto fits = [&](const Runs& group) {
      return group.size() < kLanes &&
             std::all_of(
                 data.begin(), data.end(), [&](auto* operand) { return operand->is_shared(group[0], run); }) &&
             std::all_of(others.begin(), others.end(), [&](auto* operand) { return operand->is_equal(group[0], run); });
    };
    const auto found = std::find_if(groups.rbegin(), groups.rend(), fits);
    if (found == groups.rend()) groups.push_back({run});
    else found->push_back(run);
  }
  return groups;
}

inline Runs all_runs(const Call& call) {
  Runs runs(call.runs());
  for (int64_t run = 0; run < call.runs(); ++run) runs[run] = run;
  return runs;
}

}  // namespace vrjax
