#include "contact/simulator.hpp"

namespace robodiff::physics {

Simulator::Simulator(const int32_t* layout, std::array<std::vector<double>, kFields> fields)
    : qpos(fields[kQpos]), qvel(fields[kQvel]), fields_(std::move(fields)) {
  for (int field = 0; field < kFields; ++field)
    in_[field] = fields_[field].empty() ? nullptr : fields_[field].data(), sizes_[field] = fields_[field].size();
  if (!is_valid(in_, sizes_)) fields_[kDt][0] = std::nan("");
  engine_.bind(layout, kEpsilon);
}

void Simulator::reset(const double* positions, const double* velocities) {
  std::copy_n(positions, qpos.size(), qpos.begin()), std::copy_n(velocities, qvel.size(), qvel.begin());
  engine_.memory.clear();
}

void Simulator::step(const double* control) {
  std::copy(qpos.begin(), qpos.end(), fields_[kQpos].begin()),
      std::copy(qvel.begin(), qvel.end(), fields_[kQvel].begin());
  std::copy_n(control, sizes_[kControl], fields_[kControl].begin());
  engine_.step(in_);
  qpos = engine_.qpos, is_as_stepped_ = true;
  std::copy(engine_.act.begin(), engine_.act.end(), std::copy(engine_.qvel.begin(), engine_.qvel.end(), qvel.begin()));
}

// It leaves the warm start as it was, so that looking at a step changes no later one.
void Simulator::repeat() {
  memory_ = engine_.memory;
  engine_.step(in_, std::isfinite(qvel[0]) ? qvel.data() : nullptr);
  engine_.memory = memory_, is_as_stepped_ = true;
}

const Engine& Simulator::with_contacts() {
  if (!is_as_stepped_) repeat();
  engine_.list_contacts(Engine::kNearest), is_as_stepped_ = false;
  return engine_;
}

// A turn e about a body's own axes changes its quaternion q by q (0, e / 2).
void Simulator::seed(int column, int lane) {
  const Topology& tree = engine_.layout.tree;
  const auto set = [&](int field, int entry, double to) {
    set_direction(tangents_[linearization_.first_node(field) + entry], lane, to);
  };
  if (column >= tree.nv) return set(kQvel, column - tree.nv, 1);  // the control's nodes follow
  const int joint = std::upper_bound(tree.jnt_dof.begin(), tree.jnt_dof.end(), column) - tree.jnt_dof.begin() - 1;
  const int type = tree.jnt_type[joint], plain = plain_coordinates(type), within = column - tree.jnt_dof[joint];
  if (within < plain) return set(kQpos, tree.jnt_qpos[joint] + within, 1);
  const int first = tree.jnt_qpos[joint] + plain;
  const Vec half = Mat::diagonal(0.5)[within - plain];
  const auto change = quaternion_at(in_[kQpos] + first) * Quaternion<double>{0, half.x, half.y, half.z};
  set(kQpos, first, change.w), set(kQpos, first + 1, change.x), set(kQpos, first + 2, change.y),
      set(kQpos, first + 3, change.z);
}

void Simulator::jacobians(double kappa, double* A, double* B) {
  const Topology& tree = engine_.layout.tree;
  if (!is_as_stepped_) repeat();
  if (tangents_.empty()) linearization_.bind(in_, sizes_, FieldSet{1} << kControl);
  memory_ = engine_.memory, fields_[kKappa][0] = kappa;
  linearization_.record(engine_);
  engine_.memory = memory_, fields_[kKappa][0] = 0, is_as_stepped_ = kappa == 0;

  const int states = 2 * tree.nv + tree.na, columns = states + tree.nu;
  linearization_.expect(columns);
  tangents_.resize(max<size_t>(tangents_.size(), linearization_.nodes())), change_.resize(states);
  for (int first = 0; first < columns; first += Bundle::kWidth) {
    const int lanes = min(Bundle::kWidth, columns - first);
    std::fill_n(tangents_.begin(), linearization_.input_nodes(), Bundle{});
    for (int lane = 0; lane < lanes; ++lane) seed(first + lane, lane);
    linearization_.forward(tangents_.data());

    for (int joint = 0; joint < tree.jnt_type.size; ++joint) {
      const int type = tree.jnt_type[joint], plain = plain_coordinates(type);
      const auto moved = [&](int k) { return tangents_[linearization_.qpos[tree.jnt_qpos[joint] + k].node]; };
      Bundle* own = &change_[tree.jnt_dof[joint]];
      for (int k = 0; k < plain; ++k) own[k] = moved(k);
      for (int k = 0; k < 3 && type <= kBall; ++k) {
        const Vec twice = Mat::diagonal(2)[k];
        const auto q =
            quaternion_at(&qpos[tree.jnt_qpos[joint] + plain]) * Quaternion<double>{0, twice.x, twice.y, twice.z};
        own[plain + k] = q.w * moved(plain) + q.x * moved(plain + 1) + q.y * moved(plain + 2) + q.z * moved(plain + 3);
      }
    }
    for (int k = 0; k < tree.nv + tree.na; ++k) change_[tree.nv + k] = tangents_[linearization_.qvel[k].node];
    const int of_state = std::clamp(states - first, 0, lanes);
    for (int row = 0; row < states; ++row) {
      if (of_state == Bundle::kWidth) {
        std::memcpy(A + row * states + first, &change_[row], sizeof(Bundle));
        continue;
      }
      for (int lane = 0; lane < of_state; ++lane) A[row * states + first + lane] = direction(change_[row], lane);
      for (int lane = of_state; lane < lanes; ++lane)
        B[row * tree.nu + first + lane - states] = direction(change_[row], lane);
    }
  }
}

}  // namespace robodiff::physics
