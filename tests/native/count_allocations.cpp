// Preloaded, it counts the calls of the C library's allocator that come from robodiff's kernels or from operator new.
#include <dlfcn.h>

#include <cstring>

extern "C" {

void* __libc_malloc(size_t);
void* __libc_memalign(size_t, size_t);

long allocations = 0;
bool is_counting = false;

static void count(void* caller) {
  Dl_info from;
  if (is_counting && dladdr(caller, &from))
    allocations += std::strstr(from.dli_fname, "_kernels_") || std::strstr(from.dli_fname, "libstdc++");
}

void* malloc(size_t size) {
  count(__builtin_return_address(0));
  return __libc_malloc(size);
}

void* aligned_alloc(size_t alignment, size_t size) {
  count(__builtin_return_address(0));
  return __libc_memalign(alignment, size);
}
}
