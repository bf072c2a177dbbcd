// Spreads the batch of an XLA call over SIMD lanes and threads.
#pragma once

#include <atomic>
#include <memory>
#include <thread>

#include "qp/transfer.hpp"
#include "xla/ffi/api/ffi.h"

namespace robodiff {

namespace ffi = xla::ffi;

// The arguments and then the results of a call. Each has the same leading batch axes, of size one where the
// batch shares an argument. The first result has one further axis.
class Batch {
 public:
  Batch(ffi::RemainingArgs arguments, ffi::RemainingRets results) {
    const ffi::AnyBuffer first = **results.get<ffi::AnyBuffer>(0);
    axes_ = {first.dimensions().begin(), first.dimensions().size() - 1};
    for (const int64_t extent : axes_) size *= extent;
    is_float = first.element_type() == ffi::F32;
    for (size_t k = 0; k < arguments.size(); ++k) add(*arguments.get<ffi::AnyBuffer>(k));
    for (size_t k = 0; k < results.size(); ++k) add(**results.get<ffi::AnyBuffer>(k));
  }

  // The extent of one of an operand's own axes.
  int extent(int operand, int axis) const { return operands_[operand].dimensions[axes_.size() + axis]; }

  // An operand of the members from `first` on. Lanes past the end repeat the last member.
  template <class S, class T>
  Strand<S, T> strand(int index, int64_t first) const {
    const Operand& operand = operands_[index];
    Strand<S, T> strand{};
    for (int k = 0; k < kWidth<T> && operand.stride > 0; ++k)
      strand.data[k] = static_cast<S*>(operand.data) + operand.stride * locate(operand, std::min(first + k, size - 1));
    return strand;
  }

  int64_t size = 1;
  bool is_float;

 private:
  struct Operand {
    void* data;
    const int64_t* dimensions;
    int64_t members, stride;
  };

  void add(ffi::AnyBuffer buffer) {
    Operand& operand = operands_[count_++] = {buffer.untyped_data(), buffer.dimensions().begin(), 1, 1};
    for (size_t axis = 0; axis < buffer.dimensions().size(); ++axis)
      (axis < axes_.size() ? operand.members : operand.stride) *= operand.dimensions[axis];
  }

  int64_t locate(const Operand& operand, int64_t member) const {
    if (operand.members == size) return member;
    if (operand.members == 1) return 0;
    int64_t position = 0, step = 1;
    for (int axis = axes_.size() - 1; axis >= 0; --axis) {
      if (operand.dimensions[axis] > 1) position += member % axes_[axis] * step;
      member /= axes_[axis];
      step *= operand.dimensions[axis];
    }
    return position;
  }

  ffi::Span<const int64_t> axes_;
  std::array<Operand, 16> operands_;
  int count_ = 0;
};

// A worker for this shape. Each thread keeps its last few small ones: inside a scan, allocating costs as much
// as solving.
template <class Worker>
std::shared_ptr<Worker> borrow_worker(Shape shape) {
  if (int64_t(shape.variables) * (shape.variables + shape.rows) > 20000) return std::make_shared<Worker>(shape);
  thread_local std::array<std::shared_ptr<Worker>, 4> kept;
  for (const auto& worker : kept)
    if (worker && worker->problem.shape == shape) return worker;
  std::rotate(kept.begin(), kept.end() - 1, kept.end());
  return kept[0] = std::make_shared<Worker>(shape);
}

// Calls work(worker, first member) for each group of `width` members. The caller works too, and waits only for
// groups that a helper has claimed, so a busy pool can slow it but never block it. False if memory ran out.
template <class Worker, class Work>
bool for_each_group(ffi::ThreadPool& pool, int64_t members, int width, Shape shape, const Work& work) {
  struct Progress {
    std::atomic<int64_t> claimed{0}, done{0};
    std::atomic<bool> failed{false};
  };
  const int64_t groups = (members + width - 1) / width;
  // A rough time per group, in nanoseconds. Waking a thread pays off from about 50 microseconds of work.
  const double n = shape.variables, cost = 1000 + (n + shape.rows) * (200 + n * n);
  const int64_t stride = std::max<int64_t>(1, 2e4 / cost);
  const int64_t helpers =
      groups < 2 ? 0 : std::min<int64_t>({pool.num_threads(), groups, int64_t(groups * cost / 5e4)}) - 1;

  const auto progress = std::make_shared<Progress>();
  const auto drain = [progress, groups, stride, width, shape, &work] {
    std::shared_ptr<Worker> worker;
    for (int64_t begin; (begin = progress->claimed.fetch_add(stride)) < groups;) {
      const int64_t end = std::min(begin + stride, groups);
      try {
        if (!worker) worker = borrow_worker<Worker>(shape);
        for (int64_t group = begin; group < end; ++group) work(*worker, group * width);
      } catch (const std::bad_alloc&) {
        progress->failed = true;
      }
      progress->done += end - begin;
    }
  };
  for (int64_t k = 0; k < helpers; ++k) pool.Schedule([drain] { drain(); });
  drain();
  while (progress->done < groups) std::this_thread::yield();
  return !progress->failed;
}

}  // namespace robodiff
