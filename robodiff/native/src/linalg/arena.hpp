// One block of memory for the many short vectors of a solver. Allocating and freeing each by itself takes longer than
// solving a small problem.
#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <utility>

namespace robodiff {

// It serves the vectors that are made on this thread between its construction and `close`, and must outlive them.
class Arena {
 public:
  Arena() : outer_(std::exchange(open_, this)) {}
  Arena(const Arena&) = delete;
  ~Arena() { close(); }

  void close() {
    if (std::exchange(is_open_, false)) open_ = outer_;
  }

  static Arena* open() { return open_; }

  // Null if the request is large, or the block is used up.
  void* take(size_t bytes) {
    const size_t lines = (bytes + sizeof(Line) - 1) / sizeof(Line);
    if (lines == 0 || lines > kMostLines || used_ + lines > kLines) return nullptr;
    return &lines_[std::exchange(used_, used_ + lines)];
  }

  bool holds(const void* memory) const {
    return !std::less<const void*>()(memory, &lines_[0]) && std::less<const void*>()(memory, lines_.get() + kLines);
  }

 private:
  struct alignas(32) Line {
    char bytes[32];
  };

  static constexpr size_t kLines = 1536;
#ifdef __SANITIZE_ADDRESS__
  static constexpr size_t kMostLines = 0;  // the sanitizer must see where each vector ends
#else
  static constexpr size_t kMostLines = 128;
#endif

  static inline thread_local Arena* open_ = nullptr;
  std::unique_ptr<Line[]> lines_{new Line[kLines]};
  size_t used_ = 0;
  bool is_open_ = true;
  Arena* outer_;
};

// Takes from the arena that was open when its vector was made, and otherwise from the heap.
template <class T>
struct ArenaAllocator {
  using value_type = T;
  using propagate_on_container_swap = std::true_type;

  ArenaAllocator() = default;
  template <class Other>
  ArenaAllocator(const ArenaAllocator<Other>& other) : arena(other.arena) {}
  ArenaAllocator select_on_container_copy_construction() const { return {}; }

  // Not inlined, because there are hundreds of callers and none is in a loop.
  [[gnu::noinline]] T* allocate(size_t count) {
    void* memory = arena && alignof(T) <= 32 ? arena->take(count * sizeof(T)) : nullptr;
    return memory ? static_cast<T*>(memory) : std::allocator<T>().allocate(count);
  }

  [[gnu::noinline]] void deallocate(T* memory, size_t count) {
    if (!arena || !arena->holds(memory)) std::allocator<T>().deallocate(memory, count);
  }

  bool operator==(const ArenaAllocator& other) const { return arena == other.arena; }
  bool operator!=(const ArenaAllocator& other) const { return arena != other.arena; }

  Arena* arena = Arena::open();
};

}  // namespace robodiff
