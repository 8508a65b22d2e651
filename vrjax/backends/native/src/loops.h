// Chooses the loop, the rule and the form of the iterate for a call's steps.
#pragma once

#include "class_steps.h"
#include "deferred.h"
#include "steps.h"

namespace vrjax {

template <class V, class Rows>
IterateSetup<V> setup_of(const Call& call, const Runs& runs) {
  using Weight = Column<V, typename Rows::Stored>;
  return {call.integer("d"), Weight(call.in("l1"), runs)[0], Weight(call.in("l2"), runs)[0], bool(call.out("mean"))};
}

template <class Rows, class Iterate, class Rule>
using OneRun = Steps<double, Rows, Iterate, Rule>;

template <class Rows, class Iterate, class Rule>
using RunInEachLane = Steps<Lanes, Rows, Iterate, Rule>;

template <template <class, class, class> class Loop, class V, class Rows, class Rule>
void run_with_rule(const Call& call, const Runs& runs) {
  const auto setup = setup_of<V, Rows>(call, runs);
  if constexpr (Rows::kSparse) {
    if (!Rule::kTakesL1 || !any(setup.l1 > 0)) return Loop<Rows, LinearIterate<V>, Rule>(call, runs, setup).run();
  }
  if constexpr (Rows::kSparse && Rule::kTakesL1) {
    // A vector of coordinates takes about a quarter of the time of one lazy catch-up.
    const Rows rows(call, runs[0]);
    const bool is_wide = double(rows.d) * kWidth<V> / kLanes > 4. * rows.entries() / rows.n;
    if (is_wide) return Loop<Rows, LazyIterate<V>, Rule>(call, runs, setup).run();
  }
  if constexpr (!Rows::kSparse || Rule::kTakesL1) Loop<Rows, EagerIterate<V>, Rule>(call, runs, setup).run();
}

template <template <class, class, class> class Loop, class V, class Rows, bool kOneScore>
void run_group(const Call& call, const Runs& runs) {
  const std::string_view rule = call.text("rule");
  if (rule == "sgd") return run_with_rule<Loop, V, Rows, SgdRule<V>>(call, runs);
  if (rule == "saga") return run_with_rule<Loop, V, Rows, SagaRule<V>>(call, runs);
  if constexpr (kOneScore) {
    if (rule == "pegasos") return run_with_rule<Loop, V, Rows, PegasosRule<V>>(call, runs);
    if (rule == "sag") return run_with_rule<Loop, V, Rows, SagRule<V, typename Rows::Stored>>(call, runs);
    if (rule == "point_saga") return run_with_rule<Loop, V, Rows, PointSagaRule<V>>(call, runs);
    if (rule == "sdca") return Loop<Rows, DualIterate<V>, SdcaRule<V>>(call, runs, setup_of<V, Rows>(call, runs)).run();
  }
  throw std::invalid_argument("unknown rule");
}

inline void take_steps(const Call& call) {
  const bool has_classes = call.text("loss") == "multinomial";
  Runs busy;
  for (int64_t run = 0; run < call.runs(); ++run) {
    if (*call.in("count").at<int32_t>(run) > 0) busy.push_back(run);
    else call.initialise_outputs(run);
  }
  std::vector<Runs> groups;
  if (has_classes ||
      call.in("leaves")) {  // the lanes are taken, or a sampler that learns draws differently in each run
    for (int64_t run : busy) groups.push_back({run});
  } else {
    groups = group_runs(
        call, busy, {"stream", "steps", "count", "drawn", "order_key", "keep", "alias", "alias_weights", "visited"});
  }
  call.in_parallel(groups.size(), [&](int64_t task) {
    const Runs& runs = groups[task];
    with_row_type(call, [&]<class Rows>(std::type_identity<Rows>) {
      if (has_classes) return run_group<ClassSteps, Lanes, Rows, false>(call, runs);
      for (int64_t run : runs) call.initialise_outputs(run);
      runs.size() == 1 ? run_group<OneRun, double, Rows, true>(call, runs)
                       : run_group<RunInEachLane, Lanes, Rows, true>(call, runs);
    });
  });
}

}  // namespace vrjax
