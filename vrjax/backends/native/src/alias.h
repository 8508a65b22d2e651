// match_slots of samplers/alias.py. Its two searches are monotone, so here they are one sweep each.
#pragma once

#include "call.h"

namespace vrjax {

inline void match_slots(const Call& call) {
  call.in_parallel(call.runs(), [&](int64_t run) {
    const int64_t n = call.in("heavy").size();
    const uint8_t* heavy = call.in("heavy").at<uint8_t>(run);
    const uint32_t *whole = call.in("whole").at<uint32_t>(run), *fraction = call.in("fraction").at<uint32_t>(run);
    uint32_t* keep = call.out("keep").at<uint32_t>(run);
    int32_t* alias = call.out("alias").at<int32_t>(run);

    // The slots of each kind, and the running totals of what they lack or have to spare.
    std::vector<int32_t> lights(n + 1), heavies(n + 1);
    int64_t light_count = 0, heavy_count = 0;
    for (int32_t i = 0; i < n; ++i) {
      lights[light_count] = heavies[heavy_count] = i;
      heavy_count += heavy[i] != 0, light_count += heavy[i] == 0;
    }
    const auto deficit = [&](int32_t i) { return (uint64_t(1) << 32) - fraction[i]; };
    const auto excess = [&](int32_t i) { return whole[i] ? uint64_t(whole[i] - 1) << 32 | fraction[i] : 0; };
    uint64_t lacking = 0, spare = 0;
    int64_t light = 0;
    for (int64_t h = 0; h < heavy_count; ++h) {
      const int32_t donor = heavies[h];
      spare += excess(donor);
      for (; light < light_count && lacking < spare; ++light) {
        keep[lights[light]] = fraction[lights[light]], alias[lights[light]] = donor;
        lacking += deficit(lights[light]);
      }
      const uint32_t overdraft = uint32_t(lacking - spare);
      const bool is_cut = lacking > spare && overdraft > 0 && h + 1 < heavy_count && spare > 0;
      keep[donor] = is_cut ? -overdraft : 0, alias[donor] = is_cut ? heavies[h + 1] : donor;
    }
    const int32_t last = heavy_count ? heavies[heavy_count - 1] : 0;
    for (; light < light_count; ++light) keep[lights[light]] = fraction[lights[light]], alias[lights[light]] = last;
  });
}

}  // namespace vrjax
