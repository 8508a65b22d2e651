// One call from XLA: its named arrays, the runs that vmap has stacked in them, and threads to share the work.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstring>
#include <functional>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>
#include <thread>
#include <vector>

#include "inlining.h"
#include "xla/ffi/api/ffi.h"

namespace vrjax {

namespace ffi = xla::ffi;

// The array's leading axes come from vmap. One of length 1 is shared by all runs along it.
class Operand {
 public:
  Operand() = default;

  Operand(ffi::AnyBuffer buffer, const std::vector<int64_t>& grid)
      : data_(static_cast<char*>(buffer.untyped_data())), item_bytes_(ffi::ByteWidth(buffer.element_type())), size_(1) {
    const auto shape = buffer.dimensions();
    for (size_t axis = grid.size(); axis < shape.size(); ++axis) size_ *= shape[axis];
    int64_t stride = bytes();
    for (size_t axis = grid.size(); axis-- > 0; stride *= shape[axis]) {
      axes_.push_back({grid[axis], shape[axis] == 1 ? 0 : stride});
    }
  }

  // Null if the call has no such array.
  template <class T>
  VR_APART T* at(int64_t run) const {
    if (data_ && sizeof(T) != item_bytes_) throw std::invalid_argument("an array has the wrong dtype");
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
  int64_t size_ = 0;
  std::vector<Axis> axes_;  // the last axis first
};

class Call {
 public:
  // The first input is a scalar, so its rank says how many axes vmap has added.
  Call(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results, ffi::Dictionary options)
      : pool_(pool), options_(options) {
    const size_t rank = args.get<ffi::AnyBuffer>(0)->dimensions().size();
    const auto shape = (*results.get<ffi::AnyBuffer>(0))->dimensions();
    const std::vector<int64_t> grid(shape.begin(), shape.begin() + rank);
    for (int64_t length : grid) runs_ *= length;
    size_t position = 0;
    for (auto name : words("inputs")) inputs_[name] = Operand(*args.get<ffi::AnyBuffer>(position++), grid);
    position = 0;
    for (auto name : words("outputs")) outputs_[name] = Operand(**results.get<ffi::AnyBuffer>(position++), grid);
  }

  int64_t runs() const { return runs_; }
  VR_APART const Operand& in(std::string_view name) const { return find(inputs_, name); }
  VR_APART const Operand& out(std::string_view name) const { return find(outputs_, name); }
  VR_APART std::string_view text(std::string_view name) const { return option<std::string_view>(name); }
  VR_APART int64_t integer(std::string_view name) const { return option<int64_t>(name); }

  // Each output starts as the input of the same name, or as zeros.
  VR_APART void initialise_outputs(int64_t run) const {
    for (const auto& [name, output] : outputs_) in(name) ? output.copy_from(in(name), run) : output.clear(run);
  }

  // Runs work(0), ..., work(tasks - 1). The caller takes tasks too, and so never waits for a thread that has not
  // started.
  VR_APART void in_parallel(int64_t tasks, std::function<void(int64_t)> work) const {
    if (tasks == 1) return work(0);
    struct Queue {
      std::function<void(int64_t)> work;
      std::atomic<int64_t> next{0}, done{0};
      std::atomic<bool> failed{false};
      std::exception_ptr failure;
    };
    auto queue = std::make_shared<Queue>();
    queue->work = std::move(work);
    auto drain = [queue, tasks] {
      for (int64_t task; (task = queue->next++) < tasks; ++queue->done) {
        try {
          queue->work(task);
        } catch (...) {
          if (!queue->failed.exchange(true)) queue->failure = std::current_exception();
        }
      }
    };
    for (int64_t helpers = std::min(tasks, pool_.num_threads()) - 1; helpers > 0; --helpers)
      pool_.Schedule(std::function<void()>(drain));
    drain();
    while (queue->done < tasks) std::this_thread::yield();
    if (queue->failed) std::rethrow_exception(queue->failure);
  }

 private:
  using Operands = std::map<std::string_view, Operand>;

  static const Operand& find(const Operands& operands, std::string_view name) {
    static const Operand absent;
    const auto found = operands.find(name);
    return found == operands.end() ? absent : found->second;
  }

  template <class T>
  T option(std::string_view name) const {
    auto value = options_.get<T>(name);
    if (!value.has_value()) throw std::invalid_argument("the option " + std::string(name) + " is missing");
    return *value;
  }

  std::vector<std::string_view> words(std::string_view name) const {
    std::vector<std::string_view> words;
    for (std::string_view rest = text(name); !rest.empty();) {
      words.push_back(rest.substr(0, rest.find(' ')));
      rest.remove_prefix(std::min(rest.size(), words.back().size() + 1));
    }
    return words;
  }

  mutable ffi::ThreadPool pool_;
  ffi::Dictionary options_;
  Operands inputs_, outputs_;
  int64_t runs_ = 1;
};

// The position of an option's value among `names`, as an enum.
template <class Enum>
VR_APART Enum choice(const Call& call, std::string_view option, std::initializer_list<std::string_view> names) {
  const auto found = std::find(names.begin(), names.end(), call.text(option));
  if (found == names.end()) throw std::invalid_argument("unknown " + std::string(option));
  return static_cast<Enum>(found - names.begin());
}

}  // namespace vrjax
