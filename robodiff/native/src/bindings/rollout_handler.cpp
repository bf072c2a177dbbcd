// Rollouts and their derivatives as an XLA call. contact/kernels.py gives the operands.
#include <utility>

#include "bindings/handlers.hpp"
#include "bindings/threads.hpp"
#include "contact/rollout.hpp"

namespace robodiff {
namespace {

using namespace physics;

enum Mode : int { kValues, kTangents, kAdjoints };

// Every argument and result has the same number of leading batch axes, each of the batch's extent or of one. An axis
// that no primal operand has holds directions, which share one linearization. The others hold members.
class Call {
 public:
  // `sizes` are those of the model's fields. Those that are not operands `apart` lie in turn in the second operand.
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results, Mode mode, int axes, ffi::Span<const int32_t> sizes,
       FieldSet apart, FieldSet varying, uint32_t outputs, Engine::Report report)
      : mode_(mode), axes_(axes), sizes_(sizes), apart_(apart), varying_(varying), outputs_(outputs), report_(report) {
    first_path_ = 2 + __builtin_popcountll(apart);
    for (size_t k = 0; k < arguments.size(); ++k) add(*arguments.get<ffi::AnyBuffer>(k));
    first_result_ = count_;
    for (size_t k = 0; k < results.size(); ++k) add(**results.get<ffi::AnyBuffer>(k));
    for (int axis = 0; axis < axes; ++axis) (holds_members(axis) ? members : directions_) *= extent(axis);
    steps_ = controls().shape[axes];
  }

  double nanoseconds() const {
    constexpr double kPerDof = 1000;  // a step. The estimate only decides how many threads to wake.
    return kPerDof * std::max(steps_, 1) * operands_[first_path_ - 2].size * (mode_ == kValues ? 1 : 3);
  }

  void run(Rollout& rollout, int64_t member) const {
    if (!directions_) return;
    RolloutTask task{};
    int next = 0;
    task.layout = words(next++, member), task.steps = steps_, task.report = report_;
    Reals packed = reals(next++, member);
    for (int field = 0; field < kFields; ++field) {
      if (apart_ >> field & 1) {
        task.sizes[field] = operands_[next].size, task.fields[field] = reals(next++, member);
      } else {
        task.sizes[field] = sizes_[field], task.fields[field] = std::exchange(packed, packed + sizes_[field]);
      }
    }
    task.sizes[kControl] = controls().shape[axes_ + 1], task.has_path = operands_[next].size;
    task.path.qpos = reals(next++, member), task.path.qvel = reals(next++, member);
    task.memory_words = operands_[next].shape[axes_ + 1], task.memory = words(next++, member);
    if (mode_ == kValues) {
      task.status = words(next++, member), task.geoms = words(next++, member);
      for (Reals* array : {&task.path.position, &task.path.distance, &task.path.force}) *array = reals(next++, member);
      return rollout.run(task);
    }

    // The linear arguments are followed by the results, and all have the whole batch.
    Directions& own = rollout.directions;
    int input = mode_ == kTangents ? next : first_result_, output = mode_ == kTangents ? first_result_ : next;
    const auto batch = [&](bool is_given, int& index) {
      return is_given ? Directions::Batch{at(operands_[index], 0), operands_[index++].size} : Directions::Batch{};
    };
    for (int field = 0; field < kFields; ++field) own.fields[field] = batch(varying_ >> field & 1, input);
    for (size_t part = 0; part < own.parts.size(); ++part) own.parts[part] = batch(outputs_ >> part & 1, output);
    own.places.resize(directions_);
    for (int64_t d = 0; d < directions_; ++d) own.places[d] = locate(operands_[first_result_], member, d);
    mode_ == kTangents ? rollout.push_forward(task, varying_) : rollout.pull_back(task, varying_);
  }

  int64_t members = 1;

 private:
  static constexpr int kMostPrimals = 2 + kFields + 3;

  struct Operand {
    void* data;
    const int64_t* shape;
    int64_t size;  // of one member
    bool is_double;
  };

  void add(ffi::AnyBuffer buffer) {
    Operand& operand = operands_[count_++] = {buffer.untyped_data(), buffer.dimensions().begin(), 1,
                                              buffer.element_type() == ffi::F64};
    for (size_t axis = axes_; axis < buffer.dimensions().size(); ++axis) operand.size *= operand.shape[axis];
  }

  const Operand& controls() const { return operands_[first_path_ - 1]; }
  int64_t extent(int axis) const { return operands_[first_result_].shape[axis]; }

  // The path has every axis that another primal has.
  bool holds_members(int axis) const { return operands_[first_path_].shape[axis] != 1; }

  int64_t locate(const Operand& operand, int64_t member, int64_t direction) const {
    int64_t place = 0, stride = 1;
    for (int axis = axes_ - 1; axis >= 0; --axis) {
      int64_t& rest = holds_members(axis) ? member : direction;
      if (operand.shape[axis] > 1) place += rest % extent(axis) * stride;
      rest /= extent(axis), stride *= operand.shape[axis];
    }
    return place;
  }

  static Reals at(const Operand& operand, int64_t place) {
    return Reals{operand.data, !operand.is_double} + place * operand.size;
  }
  Reals reals(int index, int64_t member) const { return at(operands_[index], locate(operands_[index], member, 0)); }
  int32_t* words(int index, int64_t member) const { return static_cast<int32_t*>(reals(index, member).data); }

  Mode mode_;
  int axes_, steps_, count_ = 0, first_path_, first_result_;
  ffi::Span<const int32_t> sizes_;
  FieldSet apart_, varying_;
  uint32_t outputs_;
  Engine::Report report_;
  int64_t directions_ = 1;
  std::array<Operand, kMostPrimals + kFields + 5> operands_;
};

// Each thread keeps its own, so that a step inside a scan allocates nothing.
Rollout* borrow_rollout() {
  thread_local const auto kept = std::make_unique<Rollout>();
  return kept.get();
}

XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  static const auto* bound =
      ffi::Ffi::Bind()
          .Ctx<ffi::ThreadPool>()
          .RemainingArgs()
          .RemainingRets()
          .Attr<int32_t>("mode")
          .Attr<int32_t>("axes")
          .Attr<ffi::Span<const int32_t>>("sizes")
          .Attr<FieldSet>("apart")
          .Attr<FieldSet>("varying")
          .Attr<uint32_t>("outputs")
          .Attr<int32_t>("report")
          .To([](ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results, int32_t mode,
                 int32_t axes, ffi::Span<const int32_t> sizes, FieldSet apart, FieldSet varying, uint32_t outputs,
                 int32_t report) {
            const Call call(arguments, results, Mode(mode), axes, sizes, apart, varying, outputs,
                            Engine::Report(report));
            const bool done = share_out(pool, call.members, call.nanoseconds(), borrow_rollout,
                                        [&](Rollout& rollout, int64_t member) { call.run(rollout, member); });
            return done ? ffi::Error::Success()
                        : ffi::Error(ffi::ErrorCode::kResourceExhausted, "a step does not fit in memory");
          })
          .release();
  return bound->Call(frame);
}

}  // namespace

void* rollout_handler() { return reinterpret_cast<void*>(handler); }

}  // namespace robodiff
