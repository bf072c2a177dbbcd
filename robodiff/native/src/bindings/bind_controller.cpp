#include <nanobind/stl/optional.h>

#include "bindings/binding.hpp"
#include "mpc/controller.hpp"

namespace robodiff {
namespace {

using OptionalVector = std::optional<ConstVector>;

Controller::Data checked_data(ConstTable Q, ConstTable from_state, ConstTable from_variables, Indices limited,
                              Indices inputs, Indices later, OptionalVector weights, OptionalVector penalty) {
  const int size = from_state.shape(0), state_size = from_state.shape(1), variables = Q.shape(0);
  require(Q.size() == size_t(variables) * variables && from_variables.size() == size_t(size) * variables &&
              state_size <= size,
          "the matrices do not fit each other");
  require(later.size() == size_t(size) && size > 0 && later.data()[0] + state_size <= size,
          "each entry must have a later one");
  const auto listed = [&](Indices entries) {
    Vector<int> list(entries.data(), entries.data() + entries.size());
    for (const int i : list) require(0 <= i && i < size, "an index lies outside the plan");
    return list;
  };
  const auto per_row = [&](OptionalVector numbers) {
    require(!numbers || numbers->size() == limited.size(), "there must be an entry per row");
    return numbers ? numbers->data() : nullptr;
  };
  return {size,
          state_size,
          variables,
          Q.data(),
          from_state.data(),
          from_variables.data(),
          listed(limited),
          listed(inputs),
          listed(later),
          per_row(weights),
          per_row(penalty)};
}

struct BoundController {
  BoundController(ConstTable Q, ConstTable from_state, ConstTable from_variables, Indices limited, Indices inputs,
                  Indices later, OptionalVector weights, OptionalVector penalty, Limits limits)
      : controller(checked_data(Q, from_state, from_variables, limited, inputs, later, weights, penalty)),
        limits(limits) {}

  // `result` takes the plan, its shift and the iterations. Returns the status, or -1 without touching anything if
  // the state is not a finite float64 vector of the right size.
  int step(nb::handle given, OptionalVector cost, double seconds, Numbers result) {
    const size_t size = controller.plan_size();
    const ConstVector state = finite_vector(given, controller.state_size());
    if (!state.is_valid()) return -1;
    require(result.size() == 2 * size + 1, "the result has the wrong size");
    require(!cost || cost->size() <= size, "the linear cost has the wrong size");
    double* plan = result.data();
    const Exclusive guard(busy, controller.shape());
    const auto& solution = controller.step(state.data(), cost ? cost->data() : nullptr, cost ? cost->size() : 0,
                                           limits.start(seconds), plan, plan + size);
    plan[2 * size] = solution.iterations;
    return solution.status;
  }

  void set_limits(ConstVector lower, ConstVector upper) {
    const size_t size = controller.plan_size();
    require(lower.size() == size && upper.size() == size, "there must be a limit per entry");
    const Exclusive guard(busy, {});
    std::copy_n(lower.data(), size, controller.plan_lower.begin());
    std::copy_n(upper.data(), size, controller.plan_upper.begin());
  }

  // The offset of the plan, and then its linear cost.
  void set_drift(ConstVector both) {
    const size_t size = controller.plan_size(), variables = controller.offset_cost.size();
    require(both.size() == size + variables, "the drift has the wrong size");
    const Exclusive guard(busy, {});
    std::copy_n(both.data(), size, controller.offset.begin());
    std::copy_n(both.data() + size, variables, controller.offset_cost.begin());
  }

  void reset() {
    const Exclusive guard(busy, controller.shape());
    controller.reset();
  }

  Controller controller;
  Limits limits;
  bool busy = false;
};

}  // namespace

void bind_controller(nb::module_& module) {
  nb::class_<BoundController>(module, "Controller")
      .def(nb::init<ConstTable, ConstTable, ConstTable, Indices, Indices, Indices, OptionalVector, OptionalVector,
                    Limits>(),
           nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg().none(), nb::arg().none(),
           nb::arg())
      .def("step", &BoundController::step, nb::arg().none(), nb::arg().none(), nb::arg(), nb::arg())
      .def("set_limits", &BoundController::set_limits)
      .def("set_drift", &BoundController::set_drift)
      .def("reset", &BoundController::reset);
}

}  // namespace robodiff
