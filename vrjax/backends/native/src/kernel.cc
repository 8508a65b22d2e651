// The library's entry points: an XLA handler and a plain function, whose "task" option says what to do; and a look
// at the CPU.
#include <cstdio>

#include "alias.h"
#include "lazy_newton.h"
#include "lines.h"
#include "loops.h"
#include "xla/ffi/api/ffi.h"

namespace vrjax {
namespace {

namespace ffi = xla::ffi;

void dispatch(const Call& call) {
  const std::string_view task = call.text("task");
  if (call.runs() == 0) return;
  if (task == "steps") return take_steps(call);
  if (task == "match") return match_slots(call);
  if (task == "loss_and_gap") return call.in("scores").is_double() ? any_loss<double>(call) : any_loss<float>(call);
  if (task == "derivatives")
    return call.in("scores").is_double() ? any_derivatives<double>(call) : any_derivatives<float>(call);
  if (task == "minimise") return call.in("point").is_double() ? minimise<double>(call) : minimise<float>(call);
  with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
    if (task == "times") return times<Rows>(call);
    if (task == "transpose_times") return transpose_times<Rows>(call);
    if (task == "survey") return any_survey<Rows>(call);
    if (task == "lazy_newton") return LazyNewton<Rows>(call).run();
    if (task == "over_rows") return call.in_parallel(call.runs(), [&](int64_t run) { over_rows<Rows>(call, run); });
    if (task == "over_columns")
      return call.in_parallel(call.runs(), [&](int64_t run) { over_columns<Rows>(call, run); });
    for (int64_t run = 0; run < call.runs(); ++run) {
      if (task == "hessian") hessian<Rows>(call, run);
      else if (task == "scatter") scatter<Rows>(call, run);
      else if (task == "times_classes") times_classes<typename Rows::Stored>(call, run);
      else if (task == "transpose_times_classes") transpose_times_classes<Rows>(call, run);
      else throw std::invalid_argument("unknown task");
    }
  });
}

class XlaThreads final : public Threads {
 public:
  explicit XlaThreads(ffi::ThreadPool pool) : pool_(pool) {}

 private:
  void ask(int64_t helpers, const std::function<void()>& job) override {
    for (helpers = std::min(helpers, pool_.num_threads() - 1); helpers > 0; --helpers)
      pool_.Schedule(std::function<void()>(job));
  }

  ffi::ThreadPool pool_;
};

// The first input is a scalar, so its rank says how many axes vmap has added.
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results, std::string_view inputs,
                  std::string_view outputs, std::string_view options) {
  try {
    const auto shape = (*results.get<ffi::AnyBuffer>(0))->dimensions();
    const std::vector<int64_t> grid(shape.begin(), shape.begin() + args.get<ffi::AnyBuffer>(0)->dimensions().size());
    const auto operand = [&](ffi::AnyBuffer buffer) {
      const bool is_real = buffer.element_type() == ffi::F32 || buffer.element_type() == ffi::F64;
      return Operand(buffer.untyped_data(), ffi::ByteWidth(buffer.element_type()), is_real, buffer.dimensions(), grid);
    };
    Call::Operands read, written;
    for (auto name : Call::words(inputs)) read.emplace(name, operand(*args.get<ffi::AnyBuffer>(read.size())));
    for (auto name : Call::words(outputs))
      written.emplace(name, operand(**results.get<ffi::AnyBuffer>(written.size())));
    XlaThreads threads(pool);
    const int64_t runs = std::accumulate(grid.begin(), grid.end(), int64_t(1), std::multiplies());
    dispatch(Call(threads, options, runs).with(std::move(read), std::move(written)));
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("vrjax kernel: ") + error.what());
  }
}

}  // namespace
}  // namespace vrjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(vrjax_kernel, vrjax::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("inputs")
                                  .Attr<std::string_view>("outputs")
                                  .Attr<std::string_view>("options"));

// `arrays` has four numbers for each input and then each output: its address, its item's bytes, whether it is real,
// and its size.
// It returns 0; or 1, with a message of up to 255 characters; or 2 if memory ran out.
extern "C" int vrjax_call(const char* inputs, const char* outputs, const char* options, const int64_t* arrays,
                          int most_threads, char* message) {
  using namespace vrjax;
  try {
    const auto operands = [&](const char* names) {
      Call::Operands found;
      for (auto name : Call::words(names))
        found[name] = Operand(reinterpret_cast<void*>(arrays[0]), arrays[1], arrays[2], arrays[3]), arrays += 4;
      return found;
    };
    Call::Operands read = operands(inputs), written = operands(outputs);
    OwnThreads threads(most_threads);
    dispatch(Call(threads, options).with(std::move(read), std::move(written)));
    return 0;
  } catch (const std::bad_alloc&) {
    return 2;
  } catch (const std::exception& error) {
    std::snprintf(message, 256, "%s", error.what());
    return 1;
  }
}

// 0 for the baseline build, 1 for AVX2, 2 for AVX-512.
extern "C" int vrjax_widest_build() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
             ? 2
             : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop
