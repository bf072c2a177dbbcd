// Shares out work among XLA's threads.
#pragma once

#include <algorithm>
#include <atomic>
#include <memory>
#include <thread>

#include "xla/ffi/api/ffi.h"

namespace robodiff {

namespace ffi = xla::ffi;

// Calls work(*borrow(), task) for each task, of roughly this many nanoseconds. Each thread borrows once. The caller
// works too, and waits only for tasks that a helper has claimed, so a busy pool can slow it but never block it. False
// if memory ran out.
template <class Borrow, class Work>
bool share_out(ffi::ThreadPool& pool, int64_t tasks, double nanoseconds, const Borrow& borrow, const Work& work) {
  struct Progress {
    std::atomic<int64_t> claimed{0}, done{0};
    std::atomic<bool> failed{false};
  };
  // ns. Waking a thread pays off from about the first, and it claims about the second at a time.
  constexpr double kWorthAThread = 5e4, kClaim = 2e4;
  const int64_t stride = std::max<int64_t>(1, kClaim / nanoseconds);
  const int64_t helpers =
      tasks < 2 ? 0 : std::min<int64_t>({pool.num_threads(), tasks, int64_t(tasks * nanoseconds / kWorthAThread)}) - 1;

  const auto progress = std::make_shared<Progress>();
  const auto drain = [progress, tasks, stride, &borrow, &work] {
    decltype(borrow()) worker{};
    for (int64_t begin; (begin = progress->claimed.fetch_add(stride)) < tasks;) {
      const int64_t end = std::min(begin + stride, tasks);
      try {
        if (!worker) worker = borrow();
        for (int64_t task = begin; task < end; ++task) work(*worker, task);
      } catch (const std::bad_alloc&) {
        progress->failed = true;
      }
      progress->done += end - begin;
    }
  };
  for (int64_t k = 0; k < helpers; ++k) pool.Schedule([drain] { drain(); });
  drain();
  while (progress->done < tasks) std::this_thread::yield();
  return !progress->failed;
}

}  // namespace robodiff
