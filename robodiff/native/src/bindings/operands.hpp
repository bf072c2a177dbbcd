// The operands of an XLA call that works on one member of its batch at a time.
#pragma once

#include <vector>

#include "bindings/threads.hpp"

namespace robodiff {

// The arguments and then the results. Each has the same leading batch axes, of extent one where the batch shares it.
// The first result has `own_axes` further ones.
class Operands {
 public:
  Operands(ffi::RemainingArgs arguments, ffi::RemainingRets results, int own_axes) {
    const auto batch = (*results.get<ffi::AnyBuffer>(0))->dimensions();
    extents_.assign(batch.begin(), batch.end() - own_axes);
    for (const int64_t extent : extents_) members *= extent;
    operands_.reserve(arguments.size() + results.size());
    for (size_t k = 0; k < arguments.size(); ++k) add(*arguments.get<ffi::AnyBuffer>(k));
    for (size_t k = 0; k < results.size(); ++k) add(**results.get<ffi::AnyBuffer>(k));
  }

  // The extent of one of an operand's own axes.
  int extent(int operand, int axis) const { return operands_[operand].dimensions[extents_.size() + axis]; }
  int64_t size(int operand) const { return operands_[operand].size; }  // of one member
  ffi::DataType type(int operand) const { return operands_[operand].type; }

  // Sets `to` to where each operand has this member.
  void locate(int64_t member, char** to) const {
    for (size_t k = 0; k < operands_.size(); ++k) to[k] = operands_[k].data;
    for (int axis = extents_.size() - 1; axis >= 0; member /= extents_[axis--]) {
      const int64_t place = member % extents_[axis];
      for (size_t k = 0; k < operands_.size(); ++k) to[k] += place * strides_[k * extents_.size() + axis];
    }
  }

  int64_t members = 1;

 private:
  struct Operand {
    char* data;
    const int64_t* dimensions;
    ffi::DataType type;
    int64_t size = 1;
  };

  void add(ffi::AnyBuffer buffer) {
    const auto dimensions = buffer.dimensions();
    const size_t first = strides_.size();
    operands_.push_back({static_cast<char*>(buffer.untyped_data()), dimensions.begin(), buffer.element_type()});
    strides_.resize(first + extents_.size());
    int64_t stride = ffi::ByteWidth(buffer.element_type());
    for (int axis = dimensions.size() - 1; axis >= 0; stride *= dimensions[axis--])
      if (size_t(axis) >= extents_.size())
        operands_.back().size *= dimensions[axis];
      else if (dimensions[axis] > 1)
        strides_[first + axis] = stride;
  }

  std::vector<int64_t> extents_, strides_;  // the second in bytes, by operand and then by axis
  std::vector<Operand> operands_;
};

using RunOperands = bool(ffi::ThreadPool&, const Operands&);  // false if memory ran out

// By the floating type of the first result.
template <int kOwnAxes, RunOperands* kInFloat, RunOperands* kInDouble>
XLA_FFI_Error* handler_in_either_type(XLA_FFI_CallFrame* frame) {
  static const auto* bound =
      ffi::Ffi::Bind()
          .Ctx<ffi::ThreadPool>()
          .RemainingArgs()
          .RemainingRets()
          .To([](ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results) {
            const Operands call(arguments, results, kOwnAxes);
            const ffi::DataType type = call.type(arguments.size());
            if (type != ffi::F32 && type != ffi::F64)
              return ffi::Error(ffi::ErrorCode::kInvalidArgument, "distances need float32 or float64");
            return (type == ffi::F32 ? kInFloat : kInDouble)(pool, call)
                       ? ffi::Error::Success()
                       : ffi::Error(ffi::ErrorCode::kResourceExhausted, "a hull does not fit in memory");
          })
          .release();
  return bound->Call(frame);
}

}  // namespace robodiff
