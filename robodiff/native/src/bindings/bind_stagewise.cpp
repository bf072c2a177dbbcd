#include <nanobind/stl/optional.h>

#include <array>

#include "bindings/binding.hpp"
#include "mpc/stagewise_controller.hpp"

namespace robodiff {
namespace {

using ConstNumbers = NumpyArray<const double>;

class BoundStagewise {
 public:
  BoundStagewise(int horizon, int states, int inputs, int stage_rows, int terminal_rows, Limits limits)
      : controller_(checked({horizon, states, inputs, stage_rows, terminal_rows})), limits_(limits) {}

  void set_vectors(ConstNumbers c, ConstVector lower, ConstVector upper) {
    const size_t entries = layout().entries();
    require(
        c.size() == size_t(layout().horizon) * layout().states && lower.size() == entries && upper.size() == entries,
        "the vectors do not fit the stages");
    const Exclusive guard(busy_, {});
    controller_.set_vectors(c.data(), lower.data(), upper.data());
  }

  void set_stages(ConstNumbers F, ConstNumbers H, ConstNumbers H_terminal, ConstNumbers G, ConstNumbers G_terminal,
                  std::optional<ConstVector> weights, std::optional<ConstVector> penalty) {
    const size_t horizon = layout().horizon, nz = layout().states, ny = layout().width(0), entries = layout().entries();
    require(F.size() == horizon * nz * ny && H.size() == horizon * ny * ny && H_terminal.size() == nz * nz &&
                G.size() == horizon * layout().stage_rows * ny && G_terminal.size() == layout().terminal_rows * nz,
            "the stages have changed their shapes");
    require((!weights || weights->size() == entries) && (!penalty || penalty->size() == entries),
            "the softness does not fit the stages");
    require(!(weights && penalty), "limits cannot have both weights and penalties");
    const Exclusive guard(busy_, {});
    held_ = {F, H, H_terminal, G, G_terminal};
    controller_.set_stages({F.data(), H.data(), H_terminal.data(), G.data(), G_terminal.data()},
                           weights ? weights->data() : nullptr, penalty ? penalty->data() : nullptr);
  }

  // `result` takes the plan, its shift and the iterations. Returns the status, or -1 without touching anything if the
  // state is not a finite float64 vector of the right size.
  int step(nb::handle given, std::optional<ConstVector> q, double seconds, Numbers result) {
    const size_t entries = layout().entries();
    const ConstVector state = finite_vector(given, layout().states);
    if (!state.is_valid()) return -1;
    require(held_[0].is_valid(), "the stages were never set");
    require(result.size() == 2 * entries + 1, "the result has the wrong size");
    require(!q || q->size() == size_t(layout().variables()), "the linear cost has the wrong size");
    double* plan = result.data();
    const Exclusive guard(busy_, layout().shape());
    const auto& solution =
        controller_.step(state.data(), q ? q->data() : nullptr, limits_.start(seconds), plan, plan + entries);
    plan[2 * entries] = solution.iterations;
    return solution.status;
  }

  void reset() {
    const Exclusive guard(busy_, {});
    controller_.reset();
  }

 private:
  static StageLayout checked(StageLayout layout) {
    const auto [horizon, states, inputs, stage_rows, terminal_rows] = layout;
    constexpr double kMostRows = 1e9;  // so that an int can count them
    require(horizon > 0 && states > 0 && std::min({inputs, stage_rows, terminal_rows}) >= 0, "a size is out of range");
    require((horizon + 1.0) * (3.0 * states + 2.0 * inputs + stage_rows) + terminal_rows < kMostRows,
            "the plan is too long");
    return layout;
  }

  const StageLayout& layout() const { return controller_.layout; }

  StagewiseController controller_;
  Limits limits_;
  std::array<ConstNumbers, 5> held_;
  bool busy_ = false;
};

}  // namespace

void bind_stagewise(nb::module_& module) {
  const auto optional = nb::arg().none();
  nb::class_<BoundStagewise>(module, "StagewiseController")
      .def(nb::init<int, int, int, int, int, Limits>())
      .def("set_vectors", &BoundStagewise::set_vectors)
      .def("set_stages", &BoundStagewise::set_stages, nb::arg(), nb::arg(), nb::arg(), nb::arg(), nb::arg(), optional,
           optional)
      .def("step", &BoundStagewise::step, optional, optional, nb::arg(), nb::arg())
      .def("reset", &BoundStagewise::reset);
}

}  // namespace robodiff
