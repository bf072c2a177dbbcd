// Carries tangents and adjoints through a linearization's tape and its solves.
#include "contact/linearization.hpp"

namespace robodiff::physics {

template <class T>
void Linearization::sweep_forward(T* tangents, std::vector<T>& work) {
  const FreeMotion& free = engine_->assembly.free_motion;
  size_t done = 0;
  for (int index = 0; index < stage_count_; ++index) {
    const Stage& stage = stages_[index];
    tape_.forward(std::exchange(done, stage.edges), stage.edges, tangents);
    T* unknowns = tangents + stage.unknowns[0].node;
    for (size_t k = 0; k < stage.sides.size(); ++k) unknowns[k] = tangents[stage.sides[k].node];
    work.resize(stage.sides.size());
    stage.solver ? stage.solver->tangent(unknowns, unknowns + travel_.size(), work.data())
                 : free.lu.solve(free.dofs(), unknowns);
  }
  tape_.forward(done, tape_.size(), tangents);
}

template <class T>
void Linearization::sweep_backward(T* adjoints, std::vector<T>& work) {
  const FreeMotion& free = engine_->assembly.free_motion;
  size_t done = tape_.size();
  for (int index = stage_count_ - 1; index >= 0; --index) {
    const Stage& stage = stages_[index];
    tape_.backward(stage.edges, std::exchange(done, stage.edges), adjoints);
    T* unknowns = adjoints + stage.unknowns[0].node;
    work.resize(stage.sides.size());
    stage.solver ? stage.solver->adjoint(unknowns, unknowns + travel_.size(), work.data())
                 : free.lu.solve(free.dofs(), unknowns);
    for (size_t k = 0; k < stage.sides.size(); ++k) adjoints[stage.sides[k].node] += std::exchange(unknowns[k], T{});
  }
  tape_.backward(0, done, adjoints);
}

void Linearization::expect(int directions) {
  constexpr size_t kDenseEntriesPerNode = 32;  // beyond this, as with many robots, the Jacobian is mostly zeros
  const auto sweeps = [](size_t count) { return (count + Bundle::kWidth - 1) / Bundle::kWidth; };
  const size_t count = travel_.size() * (1 + engine_->has_impact);
  if (!stage_count_ || !forces.empty() || sweeps(count) >= sweeps(directions) ||
      count * input_nodes_ > kDenseEntriesPerNode * nodes())
    return;
  for (size_t k = 0; k < travel_.size(); ++k) condensed_nodes_.push_back(qvel[k].node);
  for (size_t k = 0; k + travel_.size() < count; ++k) condensed_nodes_.push_back(travel_[k].node);
  const size_t stride = sweeps(count) * Bundle::kWidth;
  jacobian_.resize(stride * input_nodes_);
  for (size_t first = 0; first < count; first += Bundle::kWidth) {
    adjoints_.resize(max<size_t>(adjoints_.size(), nodes()));
    for (size_t k = first; k < min(count, first + Bundle::kWidth); ++k)
      set_direction(adjoints_[condensed_nodes_[k]], k - first, 1);
    sweep_backward(adjoints_.data(), bundle_work_);
    for (int input = 0; input < input_nodes_; ++input) {
      std::memcpy(&jacobian_[input * stride + first], &adjoints_[input], sizeof(Bundle));
      adjoints_[input] = {};
    }
  }
}

void Linearization::forward(double* tangents) { sweep_forward(tangents, scalar_work_); }

void Linearization::forward(Bundle* tangents) {
  if (condensed_nodes_.empty()) return sweep_forward(tangents, bundle_work_);
  for (const int node : condensed_nodes_) tangents[node] = {};
  const size_t stride = jacobian_.size() / input_nodes_;
  for (int input = 1; input < input_nodes_; ++input) {
    const Bundle seed = tangents[input];
    if (seed.is_zero()) continue;
    const double* slope = &jacobian_[input * stride];
    for (const int node : condensed_nodes_) tangents[node] += *slope++ * seed;
  }
  tape_.forward(stages_[stage_count_ - 1].edges, tape_.size(), tangents);
}

void Linearization::backward(double* adjoints) { sweep_backward(adjoints, scalar_work_); }

}  // namespace robodiff::physics
