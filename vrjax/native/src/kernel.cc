// The library's entry points: one XLA handler, whose "task" option says what to do, and a look at the CPU.
#include "products.h"
#include "steps.h"

namespace vrjax {
namespace {

enum class Task { kSteps, kTimes, kTransposeTimes };

void dispatch(const Call& call) {
  const Task task = choice<Task>(call, "task", {"steps", "times", "transpose_times"});
  if (call.runs() == 0) return;
  if (task == Task::kSteps) return take_steps(call);
  with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
    task == Task::kTimes ? times<Rows>(call) : transpose_times<Rows>(call);
  });
}

ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results, ffi::Dictionary options) {
  try {
    dispatch(Call(pool, args, results, options));
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("vrjax kernel: ") + error.what());
  }
}

}  // namespace
}  // namespace vrjax

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    vrjax_kernel, vrjax::handle,
    xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs());

// 0 for the baseline build, 1 for AVX2, 2 for AVX-512.
extern "C" int vrjax_widest_build() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 2 : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop
