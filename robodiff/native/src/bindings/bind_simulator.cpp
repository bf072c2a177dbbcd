// What contact.Simulator calls.
#include "bindings/binding.hpp"
#include "contact/simulator.hpp"

namespace robodiff {
namespace {

using namespace physics;

Numbers copy_of(const std::vector<double>& values) {
  const Numbers array = Numbers::empty(values.size());
  std::copy(values.begin(), values.end(), array.data());
  return array;
}

void construct(Simulator* self, Indices layout, nb::list arrays) {
  require(arrays.size() == kFields, "wrong number of fields");
  std::array<std::vector<double>, kFields> fields;
  for (int field = 0; field < kFields; ++field) {
    const auto array = nb::cast<NumpyArray<const double>>(arrays[field]);
    fields[field].assign(array.data(), array.data() + array.size());
  }
  new (self) Simulator(layout.data(), std::move(fields));
}

// None, with no step taken, unless the control is a finite float64 vector of the right size.
nb::object step(Simulator& self, nb::handle given) {
  const ConstVector control = finite_vector(given, self.size(kControl));
  if (!control.is_valid()) return nb::none();
  self.step(control.data());
  return nb::make_tuple(copy_of(self.qpos), copy_of(self.qvel), int(self.engine().status));
}

nb::tuple jacobians(Simulator& self, double kappa) {
  const Topology& tree = self.engine().layout.tree;
  const int states = 2 * tree.nv + tree.na;
  const Numbers A = Numbers::empty(states, states), B = Numbers::empty(states, tree.nu);
  self.jacobians(kappa, A.data(), B.data());
  return nb::make_tuple(A, B);
}

// A row for each contact that the last step looked at, with the columns of contact/simulator.py's `Touches`.
Numbers contacts(Simulator& self) {
  constexpr int kColumns = 17;
  const Engine& engine = self.with_contacts();
  const Numbers table = Numbers::empty(engine.assembly.detector.contacts.size(), kColumns);
  double* next = table.data();
  for (const Contact& contact : engine.assembly.detector.contacts) {
    const auto [on_a, on_b] = engine.assembly.points_of(contact);
    *next++ = engine.layout.geoms.first(contact.pair), *next++ = engine.layout.geoms.second(contact.pair);
    for (const Vec& v : {on_a, on_b, contact.point.normal, contact.impulse})
      *next++ = v.x, *next++ = v.y, *next++ = v.z;
    *next++ = contact.point.distance, *next++ = engine.has_impact && contact.is_impact, *next++ = contact.is_listed;
  }
  return table;
}

}  // namespace

void bind_simulator(nb::module_& module) {
  nb::class_<Simulator>(module, "Simulator")
      .def("__init__", &construct, nb::arg().noconvert(), nb::arg(), nb::keep_alive<1, 2>())
      .def("reset",
           [](Simulator& self, ConstVector qpos, ConstVector qvel) {
             require(qpos.size() == self.qpos.size() && qvel.size() == self.qvel.size(), "wrong size of the state");
             self.reset(qpos.data(), qvel.data());
           })
      .def("step", &step, nb::arg().none())
      .def("jacobians", &jacobians)
      .def("contacts", &contacts);
}

}  // namespace robodiff
