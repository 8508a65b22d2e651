// A vector for what is read at random. On large pages it misses the address cache far less, and is quicker to get.
#pragma once

#include <new>
#include <vector>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace vrjax {

template <class T>
struct LargePages {
  using value_type = T;
  static constexpr size_t kPage = 1 << 21;

  LargePages() = default;
  template <class U>
  LargePages(const LargePages<U>&) {}

  static bool is_large(size_t count) { return count * sizeof(T) >= kPage; }
  static std::align_val_t alignment(size_t count) {
    return std::align_val_t(is_large(count) ? kPage : alignof(T) < 64 ? 64 : alignof(T));
  }

  T* allocate(size_t count) {
    const size_t bytes = is_large(count) ? (count * sizeof(T) + kPage - 1) / kPage * kPage : count * sizeof(T);
    void* memory = ::operator new(bytes, alignment(count));
#if defined(MADV_HUGEPAGE)
    if (is_large(count)) madvise(memory, bytes, MADV_HUGEPAGE);  // only advice, so a refusal does no harm
#endif
    return static_cast<T*>(memory);
  }

  void deallocate(T* memory, size_t count) { ::operator delete(memory, alignment(count)); }
  bool operator==(const LargePages&) const = default;
};

template <class T>
using PagedVector = std::vector<T, LargePages<T>>;

}  // namespace vrjax
