// The library's entry points: one XLA handler, whose "task" option says what to do, and a look at the CPU.
#include "alias.h"
#include "hessian.h"
#include "lines.h"
#include "loops.h"
#include "quadratic.h"

namespace vrjax {
namespace {

void dispatch(const Call& call) {
  const std::string_view task = call.text("task");
  if (call.runs() == 0) return;
  if (task == "steps") return take_steps(call);
  if (task == "match") return match_slots(call);
  if (task == "loss_and_gap")
    return call.in("scores").is_double() ? loss_and_gap<double>(call) : loss_and_gap<float>(call);
  if (task == "minimise") return call.in("point").is_double() ? minimise<double>(call) : minimise<float>(call);
  with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
    if (task == "times") return times<Rows>(call);
    if (task == "transpose_times") return transpose_times<Rows>(call);
    if (task == "survey") return survey<Rows>(call);
    if (task == "over_rows") return call.in_parallel(call.runs(), [&](int64_t run) { over_rows<Rows>(call, run); });
    if (task == "over_columns")
      return call.in_parallel(call.runs(), [&](int64_t run) { over_columns<Rows>(call, run); });
    for (int64_t run = 0; run < call.runs(); ++run) {
      if (task == "hessian") hessian_of_run<Rows>(call, run);
      else if (task == "scatter") scatter<Rows>(call, run);
      else if (task == "times_classes") times_classes<typename Rows::Stored>(call, run);
      else if (task == "transpose_times_classes") transpose_times_classes<typename Rows::Stored>(call, run);
      else throw std::invalid_argument("unknown task");
    }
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
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
             ? 2
             : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop
