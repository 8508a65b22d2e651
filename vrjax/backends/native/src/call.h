// One call, from XLA or from Python: its named arrays, the runs that vmap has stacked in them, and its options.
#pragma once

#include <algorithm>
#include <charconv>
#include <cstring>
#include <map>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "inlining.h"
#include "threads.h"

namespace vrjax {

// The array's leading axes come from vmap. One of length 1 is shared by all runs along it.
class Operand {
 public:
  Operand() = default;

  Operand(const void* data, size_t item_bytes, bool is_real, int64_t size)
      : data_(static_cast<char*>(const_cast<void*>(data))), item_bytes_(item_bytes), is_real_(is_real), size_(size) {}

  template <class T>
  Operand(const T* data, int64_t size) : Operand(data, sizeof(T), std::is_floating_point_v<T>, size) {}

  template <class Shape>
  Operand(void* data, size_t item_bytes, bool is_real, Shape shape, const std::vector<int64_t>& grid)
      : Operand(data, item_bytes, is_real, 1) {
    for (size_t axis = grid.size(); axis < shape.size(); ++axis) size_ *= shape[axis];
    int64_t stride = bytes();
    for (size_t axis = grid.size(); axis-- > 0; stride *= shape[axis]) {
      axes_.push_back({grid[axis], shape[axis] == 1 ? 0 : stride});
    }
  }

  // Null if the call has no such array.
  template <class T>
  VR_APART T* at(int64_t run) const {
    if (data_ && (sizeof(T) != item_bytes_ || std::is_floating_point_v<T> != is_real_))
      throw std::invalid_argument("an array has the wrong dtype");
    return reinterpret_cast<T*>(address(run));
  }

  explicit operator bool() const { return data_ != nullptr; }
  int64_t size() const { return size_; }  // of one run
  int64_t bytes() const { return size_ * item_bytes_; }
  bool is_double() const { return item_bytes_ == 8; }
  bool is_shared(int64_t a, int64_t b) const { return address(a) == address(b); }
  bool is_equal(int64_t a, int64_t b) const { return is_shared(a, b) || !std::memcmp(address(a), address(b), bytes()); }
  void copy_from(const Operand& source, int64_t run) const { std::memcpy(address(run), source.address(run), bytes()); }
  void clear(int64_t run) const { std::memset(address(run), 0, bytes()); }

 private:
  struct Axis {
    int64_t length, stride;
  };

  char* address(int64_t run) const {
    char* address = data_;
    for (const Axis& axis : axes_) address += run % axis.length * axis.stride, run /= axis.length;
    return address;
  }

  char* data_ = nullptr;
  size_t item_bytes_ = 0;
  bool is_real_ = false;
  int64_t size_ = 0;
  std::vector<Axis> axes_;  // the last axis first
};

class Call {
 public:
  using Operands = std::map<std::string_view, Operand>;

  // The options are words of the form name=value.
  Call(Threads& threads, std::string_view options, int64_t runs = 1) : threads_(&threads), runs_(runs) {
    for (auto word : words(options)) options_[word.substr(0, word.find('='))] = word.substr(word.find('=') + 1);
  }

  static std::vector<std::string_view> words(std::string_view rest) {
    std::vector<std::string_view> words;
    while (!rest.empty()) {
      words.push_back(rest.substr(0, rest.find(' ')));
      rest.remove_prefix(std::min(rest.size(), words.back().size() + 1));
    }
    return words;
  }

  // The same call with more inputs and other outputs, so that one task can run another.
  VR_APART Call with(Operands inputs, Operands outputs) const {
    Call call = *this;
    inputs.insert(inputs_.begin(), inputs_.end());
    call.inputs_ = std::move(inputs), call.outputs_ = std::move(outputs);
    return call;
  }

  int64_t runs() const { return runs_; }
  VR_APART const Operand& in(std::string_view name) const { return find(inputs_, name); }
  VR_APART const Operand& out(std::string_view name) const { return find(outputs_, name); }

  VR_APART std::string_view text(std::string_view name) const {
    const auto found = options_.find(name);
    if (found == options_.end()) throw std::invalid_argument("the option " + std::string(name) + " is missing");
    return found->second;
  }

  VR_APART int64_t integer(std::string_view name) const {
    const std::string_view digits = text(name);
    int64_t value = 0;
    if (std::from_chars(digits.data(), digits.data() + digits.size(), value).ec != std::errc())
      throw std::invalid_argument("the option " + std::string(name) + " is not an integer");
    return value;
  }

  // Each output starts as the input of the same name, or as zeros.
  VR_APART void initialise_outputs(int64_t run) const {
    for (const auto& [name, output] : outputs_) in(name) ? output.copy_from(in(name), run) : output.clear(run);
  }

  void in_parallel(int64_t tasks, std::function<void(int64_t)> work) const { threads_->run(tasks, std::move(work)); }

 private:
  static const Operand& find(const Operands& operands, std::string_view name) {
    static const Operand absent;
    const auto found = operands.find(name);
    return found == operands.end() ? absent : found->second;
  }

  Threads* threads_;
  std::map<std::string_view, std::string_view> options_;
  Operands inputs_, outputs_;
  int64_t runs_;
};

// The position of an option's value among `names`, as an enum.
template <class Enum>
VR_APART Enum choice(const Call& call, std::string_view option, std::initializer_list<std::string_view> names) {
  const auto found = std::find(names.begin(), names.end(), call.text(option));
  if (found == names.end()) throw std::invalid_argument("unknown " + std::string(option));
  return static_cast<Enum>(found - names.begin());
}

}  // namespace vrjax
