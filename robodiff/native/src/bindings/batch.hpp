// Spreads the batch of an XLA call over SIMD lanes and threads.
#pragma once

#include <memory>

#include "bindings/threads.hpp"
#include "qp/transfer.hpp"

namespace robodiff {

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
  constexpr int kMostKeptEntries = 20000;  // of Q and the rows
  if (int64_t(shape.variables) * (shape.variables + shape.rows) > kMostKeptEntries)
    return std::make_shared<Worker>(shape);
  thread_local std::array<std::shared_ptr<Worker>, 4> kept;
  for (const auto& worker : kept)
    if (worker && worker->problem.shape == shape) return worker;
  std::rotate(kept.begin(), kept.end() - 1, kept.end());
  return kept[0] = std::make_shared<Worker>(shape);
}

// Calls work(worker, first member) for each group of `width` members. False if memory ran out.
template <class Worker, class Work>
bool for_each_group(ffi::ThreadPool& pool, int64_t members, int width, Shape shape, const Work& work) {
  constexpr double kPerSolve = 1000, kPerRow = 200;  // ns. The estimate only decides how many threads to wake.
  const double n = shape.variables, nanoseconds = kPerSolve + (n + shape.rows) * (kPerRow + n * n);
  return share_out(
      pool, (members + width - 1) / width, nanoseconds, [shape] { return borrow_worker<Worker>(shape); },
      [&](Worker& worker, int64_t group) { work(worker, group * width); });
}

}  // namespace robodiff
