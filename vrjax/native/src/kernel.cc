// The library's entry points: one XLA handler, whose "task" option says what to do, and a look at the CPU.
#include "alias.h"
#include "hessian.h"
#include "quadratic.h"
#include "steps.h"

namespace vrjax {
namespace {

enum class Task { kSteps, kTimes, kTransposeTimes, kSurvey, kLossAndGap, kMatch, kHessian, kMinimise };

void dispatch(const Call& call) {
  const Task task = choice<Task>(call, "task", {"steps", "times", "transpose_times", "survey", "loss_and_gap", "match", "hessian", "minimise"});
  if (call.runs() == 0) return;
  if (task == Task::kSteps) return take_steps(call);
  if (task == Task::kMatch) return match_slots(call);
  if (task == Task::kLossAndGap) return call.in("scores").is_double() ? loss_and_gap<double>(call) : loss_and_gap<float>(call);
  if (task == Task::kMinimise) return call.in("point").is_double() ? minimise<double>(call) : minimise<float>(call);
  with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
    if (task == Task::kTimes) times<Rows>(call);
    if (task == Task::kTransposeTimes) transpose_times<Rows>(call);
    if (task == Task::kSurvey) survey<Rows>(call);
    for (int64_t run = 0; task == Task::kHessian && run < call.runs(); ++run) hessian_of_run<Rows>(call, run);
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
