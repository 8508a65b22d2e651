// The threads that share a call's work.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "inlining.h"

namespace vrjax {

class Threads {
 public:
  // Runs work(0), ..., work(tasks - 1). The caller takes tasks too, and so never waits for a thread that has not
  // started.
  VR_APART void run(int64_t tasks, std::function<void(int64_t)> work) {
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
    ask(tasks - 1, drain);
    drain();
    while (queue->done < tasks) std::this_thread::yield();
    if (queue->failed) std::rethrow_exception(queue->failure);
  }

 protected:
  ~Threads() = default;

  // Has up to `helpers` other threads run the job.
  virtual void ask(int64_t helpers, const std::function<void()>& job) = 0;
};

// For a call from Python. They start when first needed and end with the call, so that a fork never meets one.
class OwnThreads final : public Threads {
 public:
  explicit OwnThreads(int64_t most) : most_helpers_(most - 1) {}

  ~OwnThreads() {
    post(nullptr);
    for (std::thread& helper : helpers_) helper.join();
  }

 private:
  void ask(int64_t helpers, const std::function<void()>& job) override {
    if (std::this_thread::get_id() != owner_) return;  // a task's own tasks: every thread is busy already
    post(job);
    try {
      while (int64_t(helpers_.size()) < std::min(helpers, most_helpers_)) helpers_.emplace_back([this] { help(); });
    } catch (const std::system_error&) {
      most_helpers_ = helpers_.size();  // the system allows no more
    }
  }

  void post(std::function<void()> job) {
    {
      const std::lock_guard lock(mutex_);
      job_ = std::move(job), ++posted_;
    }
    wake_.notify_all();
  }

  void help() {
    for (int64_t seen = 0;;) {
      // The next job usually comes sooner than a sleeping thread could wake.
      const auto patience = std::chrono::steady_clock::now() + std::chrono::microseconds(500);
      while (posted_ == seen && std::chrono::steady_clock::now() < patience) std::this_thread::yield();
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [&] { return posted_ != seen; });
      const std::function<void()> job = job_;
      seen = posted_, lock.unlock();
      if (!job) return;
      job();
    }
  }

  const std::thread::id owner_ = std::this_thread::get_id();
  int64_t most_helpers_;
  std::vector<std::thread> helpers_;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::function<void()> job_;
  std::atomic<int64_t> posted_{0};
};

}  // namespace vrjax
