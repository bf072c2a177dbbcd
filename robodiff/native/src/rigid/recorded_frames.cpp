#include "rigid/recorded_frames.hpp"

namespace robodiff::physics {
namespace {

bool varies(const Var* entries, int count) {
  return std::any_of(entries, entries + count, [](const Var& entry) { return entry.node; });
}

// The rotation vector, in its own axes, by which a quaternion of any length changes:  2 inverse(q) dq.
std::array<int, 3> turn_of(const Quaternion<Var>& q) {
  const Quaternion<double> c = value(q);
  const double s = 2 / (c.w * c.w + dot(c.vector(), c.vector())), w = s * c.w, x = s * c.x, y = s * c.y, z = s * c.z;
  return {Var(w * q.x - x * q.w - y * q.z + z * q.y).node, Var(w * q.y + x * q.z - y * q.w - z * q.x).node,
          Var(w * q.z - x * q.y + y * q.x - z * q.w).node};
}

// A vector that turns by a rotation vector with these nodes.
Vec3<Var> turned(const Vec& v, const int* turn) {
  const auto [x, y, z] = with_nodes(Vec{}, turn);
  return {v.x + y * v.z - z * v.y, v.y + z * v.x - x * v.z, v.z + x * v.y - y * v.x};
}

}  // namespace

SpatialNodes SpatialSum::record(int entries) const {
  Tape& tape = *Tape::current();
  const int most = wholes_.size() + terms_.size();
  // Entries that stay zero, as half of a planar robot's do, need no node.
  uint64_t bits[6] = {};
  for (const SpatialNodes& whole : wholes_)
    for (int k = 0; k < 6; ++k) bits[k] |= whole[k];
  for (const SixSlopes& term : terms_)
    for (int k = 0; k < 6; ++k) bits[k] |= bit_cast<uint64_t>(term.slope[k]);
  int live = 0;
  for (int k = 0; k < 6; ++k) live += (bits[k] <<= 1) != 0;

  SpatialNodes nodes{};
  if (entries == 6 && live > 3 && terms_.size() > 1) {
    const int first = tape.record_block(wholes_, terms_);
    for (int k = 0; k < 6; ++k) nodes[k] = bits[k] ? first + k : 0;
    return nodes;
  }
  for (int k = 0; k < entries; ++k) {
    if (!bits[k]) continue;
    Tape::Sum sum(tape, most);
    for (const SpatialNodes& whole : wholes_) sum.add(1, whole[k]);
    for (const SixSlopes& term : terms_) sum.add(term.slope[k], term.node);
    nodes[k] = sum.finish();
  }
  return nodes;
}

int SpatialSum::record_product(const Spatial<double>& with) const {
  const auto& [a, b] = with;
  Tape::Sum sum(*Tape::current(), 6 * wholes_.size() + terms_.size());
  for (const SpatialNodes& whole : wholes_)
    for (int k = 0; k < 3; ++k) sum.add(a[k], whole[k]), sum.add(b[k], whole[3 + k]);
  for (const SixSlopes& term : terms_)
    sum.add(dot(a, vector_at(term.slope)) + dot(b, vector_at(term.slope + 3)), term.node);
  return sum.finish();
}

void RecordedFrames::update(const Topology& topology, const Inputs<Var>& in, const Frames& frames) {
  tree = &topology, values = &frames;
  moves_.clear(), first_move_.assign(2, 0), axes_.assign(tree->nv, std::nullopt);
  displacements_.assign(tree->nbody, std::nullopt), displacements_[0].emplace();
  for (int body = 1; body < tree->nbody; ++body) {
    const Integers joints = tree->body_joints[body];
    if (!joints.size || tree->jnt_type[joints[0]] != kFree) add_mount(in, body);
    for (const int joint : joints)
      add_joint(in, joint, joint == joints[0] ? frames.bodies[body].mount : frames.joints[joint - 1]);
    first_move_.push_back(moves_.size());
  }
}

void RecordedFrames::add_mount(const Inputs<Var>& in, int body) {
  const auto [position, quaternion] = in.mount(*tree, body);
  const Mat& outer = values->bodies[tree->body_parent[body]].rotation;
  for (int k = 0; k < 3; ++k)
    if (position[k].node) moves_.push_back({{{}, outer.column(k)}, position[k].node});
  if (!varies(quaternion, 4)) return;
  const Frames::Pose& mount = values->bodies[body].mount;
  const Mat axes = mount.quaternion.matrix();
  const auto turn = turn_of(quaternion_at(quaternion));
  for (int k = 0; k < 3; ++k) moves_.push_back({turn_about(mount.position, axes.column(k)), turn[k]});
}

void RecordedFrames::add_joint(const Inputs<Var>& in, int joint, const Frames::Pose& before) {
  const int type = tree->jnt_type[joint], address = tree->jnt_qpos[joint];
  const Var* position = in[kQpos] + address;
  int dof = tree->jnt_dof[joint];
  const auto add_three = [&](const std::array<int, 3>& nodes) {
    for (int k = 0; k < 3; ++k) moves_.push_back({values->axes[dof + k], nodes[k], dof, k == 2 ? 3 : 0});
    dof += 3;
  };
  add_placement(in, joint, before, 1);
  if (type == kFree) add_three({position[0].node, position[1].node, position[2].node});
  if (type <= kBall) add_three(turn_of(quaternion_at(position + plain_coordinates(type))));
  if (type > kBall) moves_.push_back({values->axes[dof], Var(*position - in[kQpos0][address]).node, dof, 1});
  add_placement(in, joint, values->joints[joint], -1);
}

// To shift a joint's pivot or tilt its axis is to displace the body before the joint, and back again after it.
void RecordedFrames::add_placement(const Inputs<Var>& in, int joint, const Frames::Pose& pose, double sign) {
  const int type = tree->jnt_type[joint];
  const Var *pivot = in[kJntPos] + 3 * joint, *axis = in[kJntAxis] + 3 * joint;
  const bool has_pivot = type == kHinge || type == kBall;
  if (!varies(pivot, 3) && !varies(axis, 3)) return;
  const Mat axes = pose.quaternion.matrix();
  const Vec anchor = has_pivot ? pose.position + axes * value(vector_at(pivot)) : pose.position;
  const Vec along = axes * value(vector_at(axis));
  for (int k = 0; k < 3 && has_pivot; ++k) moves_.push_back({{{}, sign * axes.column(k)}, pivot[k].node});
  for (int k = 0; k < 3 && type > kBall; ++k)
    moves_.push_back({turn_about(anchor, sign / dot(along, along) * cross(along, axes.column(k))), axis[k].node});
}

// Starts `sum_` with the parent's displacement, about the origin of the body's own tree.
void RecordedFrames::start_from_parent(int body) {
  const SpatialNodes parent = displacement(tree->body_parent[body]);
  sum_.clear();
  if (!tree->is_root(body)) return sum_.add(parent);
  sum_.add_mapped(parent, [&](const Twist& d) { return Twist{d.angular, d.at(origin(body))}; });
}

const SpatialNodes& RecordedFrames::displacement(int body) {
  if (displacements_[body]) return *displacements_[body];
  start_from_parent(body);
  for (const Move& move : moves(body)) sum_.add(move.twist, move.node);
  return displacements_[body].emplace(sum_.record());
}

Quaternion<Var> RecordedFrames::quaternion(int body) {
  const auto [x, y, z] = Var(0.5) * with_nodes(Vec{}, displacement(body).data());
  const Quaternion<double>& q = values->quaternion(body);
  return Quaternion<Var>{1.0, x, y, z} * Quaternion<Var>{q.w, q.x, q.y, q.z};
}

// It is carried by all moves up to that of its own joint.
const Spatial<Var>& RecordedFrames::axis(int dof) {
  if (axes_[dof]) return *axes_[dof];
  const int body = tree->jnt_body[tree->dof_joint[dof]];
  start_from_parent(body);
  for (const Move& move : moves(body)) {
    sum_.add(move.twist, move.node);
    if (move.dof <= dof && dof < move.dof + move.count) break;
  }
  const SpatialNodes carried = sum_.record();
  sum_.clear(), sum_.add_mapped(carried, [&](const Twist& d) { return cross(d, values->axes[dof]); });
  return axes_[dof].emplace(with_nodes(values->axes[dof], sum_.record()));
}

Vec3<Var> RecordedFrames::point(int body, const Vec3<Var>& local) {
  const auto [turn, shift] = with_nodes(Twist{}, displacement(body));
  const Vec p = values->point(body, value(local));
  const Mat& axes = values->bodies[body].rotation;
  Vec3<Var> result;
#pragma GCC unroll 3
  for (int k = 0; k < 3; ++k) {
    const int i = (k + 1) % 3, j = (k + 2) % 3;
    result[k] =
        shift[k] + turn[i] * p[j] - turn[j] * p[i] + axes[k].x * local.x + axes[k].y * local.y + axes[k].z * local.z;
    result[k].value = p[k];
  }
  return result;
}

Mat3<Var> RecordedFrames::rotation(int body, const Quaternion<Var>& local) {
  const Mat axes = values->rotation(body, value(local));
  SpatialNodes turn = displacement(body);
  if (local.w.node | local.x.node | local.y.node | local.z.node) {
    const auto own = turn_of(local);
    sum_.clear(), sum_.add(turn);
    for (int k = 0; k < 3; ++k) sum_.add({axes.column(k), {}}, own[k]);
    turn = sum_.record(3);
  }
  if (!(turn[0] | turn[1] | turn[2])) return constant<Var>(axes);
  const auto column = [&](int k) { return turned(axes.column(k), turn.data()); };
  return Mat3<Var>{column(0), column(1), column(2)}.transposed();
}

void RecordedTwists::reset(RecordedFrames& frames, const Var* velocity) {
  frames_ = &frames, velocity_ = velocity;
  carried_.assign(frames.tree->nbody, std::nullopt), twists_.assign(frames.tree->nbody, std::nullopt);
}

const RecordedTwists::Carried& RecordedTwists::carried(int body) {
  if (carried_[body]) return *carried_[body];
  if (frames_->tree->body_tree[body] < 0) return carried_[body].emplace(Carried{});
  auto [twist, change] = carried(frames_->tree->body_parent[body]);
  sum_.clear(), sum_.add(change);
  for (const Move& move : frames_->moves(body)) {
    sum_.add(cross(twist, move.twist), move.node);
    for (int dof = move.dof; dof < move.dof + move.count; ++dof) {
      const Twist& axis = frames_->values->axes[dof];
      twist.add_scaled(velocity_[dof].value, axis), sum_.add(axis, velocity_[dof].node);
    }
  }
  return carried_[body].emplace(Carried{twist, sum_.record()});
}

const Spatial<Var>& RecordedTwists::operator[](int body) {
  if (twists_[body]) return *twists_[body];
  if (frames_->tree->body_tree[body] < 0) return twists_[body].emplace(Spatial<Var>{});
  const Carried& own = carried(body);
  const SpatialNodes& displacement = frames_->displacement(body);
  sum_.clear(), sum_.add(own.change);
  sum_.add_mapped(displacement, [&](const Twist& d) { return cross(d, own.twist); });
  return twists_[body].emplace(with_nodes(own.twist, sum_.record()));
}

}  // namespace robodiff::physics
