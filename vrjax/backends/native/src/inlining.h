// What must be part of a loop, and what must not: a copy in each of the many loops would triple the time to build.
#pragma once

#define VR_INLINE inline __attribute__((always_inline))
#define VR_APART __attribute__((noinline))
