// What ik.Solver calls.
#include "bindings/binding.hpp"
#include "ik/solver.hpp"

namespace robodiff {
namespace {

class BoundIk {
 public:
  // The fields are kept, and the mocap bodies' poses are written into them. `mocap` gives those bodies by name.
  BoundIk(Indices layout, Indices setup, nb::list fields, nb::dict mocap, const Limits& limits)
      : words_{layout, setup}, limits_(limits), solver_(layout.data(), physics::Unpacker(setup.data()), hold(fields)) {
    for (const auto& [name, index] : mocap) {
      const size_t body = nb::cast<size_t>(index);
      require(4 * body < fields_[physics::kBodyQuat].size(), "there is no such body");
      Mocap own{nb::borrow(name), fields_[physics::kBodyPos].data() + 3 * body,
                fields_[physics::kBodyQuat].data() + 4 * body};
      std::copy_n(own.quaternion, 4, std::copy_n(own.position, 3, own.rest.data()));
      mocap_.push_back(own);
    }
    for (int task = 0; task < solver_.setup.tasks.size; ++task)
      targets_.resize(targets_.size() + solver_.tasks.target_size(task));
  }

  // None, with no step taken, unless each array is a finite float64 vector of the right size.
  nb::object step(nb::handle given, nb::handle targets, nb::handle mocap) {
    const ConstVector qpos = finite_vector(given, solver_.qpos.size());
    if (!qpos.is_valid() || !take_targets(targets) || !take_mocap(mocap)) return nb::none();
    const int status =
        solver_.step(qpos.data(), targets_.data(), std::exchange(has_moved_, false), limits_.start(kInfinity));
    const Numbers positions = Numbers::empty(solver_.qpos.size()), speeds = Numbers::empty(solver_.qvel.size());
    const Numbers errors = Numbers::empty(solver_.setup.tasks.size, 2);
    std::copy(solver_.qpos.begin(), solver_.qpos.end(), positions.data());
    std::copy(solver_.qvel.begin(), solver_.qvel.end(), speeds.data());
    solver_.tasks.write_errors(targets_.data(), errors.data());
    return nb::make_tuple(positions, speeds, status, errors);
  }

 private:
  using PoseNumbers = std::array<double, 7>;

  struct Mocap {
    nb::object name;
    double *position, *quaternion;
    PoseNumbers rest;
  };

  static bool take(nb::handle object, int size, double* to) {
    const ConstVector vector = finite_vector(object, size);
    return vector.is_valid() && std::copy_n(vector.data(), size, to);
  }
  bool take_pose(nb::handle pose, double* to) const {
    return take(nb::getattr(pose, position_, nb::none()), 3, to) &&
           take(nb::getattr(pose, quaternion_, nb::none()), 4, to + 3);
  }

  bool take_targets(nb::handle targets) {
    const bool is_listed = PyList_Check(targets.ptr()) || PyTuple_Check(targets.ptr());
    if (!is_listed || PySequence_Fast_GET_SIZE(targets.ptr()) != solver_.setup.tasks.size) return false;
    double* next = targets_.data();
    for (int task = 0; task < solver_.setup.tasks.size; next += solver_.tasks.target_size(task++)) {
      const nb::handle target = PySequence_Fast_GET_ITEM(targets.ptr(), task);
      const bool is_frame = solver_.setup.tasks[task].kind == physics::Task::kFrame;
      if (!(is_frame ? take_pose(target, next) : take(target, solver_.tasks.target_size(task), next))) return false;
    }
    return true;
  }

  bool take_mocap(nb::handle poses) {
    if (!poses.is_none() && !PyDict_Check(poses.ptr())) return false;
    Py_ssize_t left = poses.is_none() ? 0 : PyDict_Size(poses.ptr());
    for (const Mocap& body : mocap_) {
      PoseNumbers pose = body.rest;
      if (PyObject* given = left ? PyDict_GetItem(poses.ptr(), body.name.ptr()) : nullptr)
        left -= take_pose(given, pose.data());
      for (size_t k = 0; k < pose.size(); ++k)
        has_moved_ |= std::exchange(k < 3 ? body.position[k] : body.quaternion[k - 3], pose[k]) != pose[k];
    }
    return !left;
  }

  physics::Inputs<double> hold(nb::list fields) {
    require(fields.size() == physics::kDt, "wrong number of fields");
    physics::Inputs<double> in{};
    for (int field = 0; field < physics::kDt; ++field) {
      fields_.push_back(nb::cast<Numbers>(fields[field], false));
      in[field] = fields_.back().size() ? fields_.back().data() : nullptr;
    }
    return in;
  }

  std::array<Indices, 2> words_;
  std::vector<Numbers> fields_;
  Limits limits_;
  physics::IkSolver solver_;
  std::vector<double> targets_;
  std::vector<Mocap> mocap_;
  bool has_moved_ = false;
  nb::object position_ = nb::steal(PyUnicode_InternFromString("position"));
  nb::object quaternion_ = nb::steal(PyUnicode_InternFromString("quaternion"));
};

}  // namespace

void bind_ik(nb::module_& module) {
  nb::class_<BoundIk>(module, "IkSolver")
      .def(nb::init<Indices, Indices, nb::list, nb::dict, const Limits&>())
      .def("step", &BoundIk::step, nb::arg().none(), nb::arg().none(), nb::arg().none());
}

}  // namespace robodiff
