#include "contact/rollout.hpp"

namespace robodiff::physics {

bool is_valid(const Inputs<double>& in, const std::array<int, kFields>& sizes) {
  int faults = 0;
  for (int field = 0; field < kQpos; ++field) {
    const bool is_limit = field == kJntRange || field == kActuatorCtrlrange || field == kActuatorForcerange ||
                          field == kActuatorActrange || field == kActuatorTotalrange || field == kTendonRange;
    const double most = is_limit ? kUnbounded : std::numeric_limits<double>::max();
    for (int k = 0; k < sizes[field]; ++k) faults += !(abs(in[field][k]) <= most);
  }
  return !faults;
}

void Rollout::load(const RolloutTask& task) {
  task_ = &task;
  const bool is_float = task.fields[kQpos].is_float;
  engine_.bind(task.layout, is_float ? std::numeric_limits<float>::epsilon() : kEpsilon);
  engine_.report = task.report;
  for (int field = 0; field < kControl; ++field) load_field(field, task.fields[field]);
  static const double kNoTime = std::nan("");  // every step is then INVALID_DATA
  if (!is_valid(in_, task.sizes)) in_[kDt] = &kNoTime;
}

void Rollout::load_field(int field, Reals from) {
  in_[field] = task_->sizes[field] ? static_cast<const double*>(from.data) : nullptr;
  if (!from.is_float || !in_[field]) return;
  copies_[field].assign(static_cast<const float*>(from.data),
                        static_cast<const float*>(from.data) + task_->sizes[field]);
  in_[field] = copies_[field].data();
}

void Rollout::run(const RolloutTask& task) {
  load(task);
  const int nq = task.sizes[kQpos], nv = task.sizes[kQvel];
  for (int64_t step = 0; step < task.steps; ++step) {
    load_field(kControl, task.fields[kControl] + step * task.sizes[kControl]);
    engine_.step(in_);
    for (int k = 0; k < nq; ++k) task.path.qpos.set(step * nq + k, engine_.qpos[k]);
    int64_t next = step * nv;
    for (const auto* part : {&engine_.qvel, &engine_.act})
      for (const double entry : *part) task.path.qvel.set(next++, entry);
    task.status[step] = int(engine_.status);
    if (task.report != Engine::kNothing) write_forces(step);
    if (task.memory_words) engine_.memory.store(task.memory + step * task.memory_words, task.memory_words);
    // The next step starts from the state as it was rounded, as it would in a call of its own.
    load_field(kQpos, task.path.qpos + step * nq), load_field(kQvel, task.path.qvel + step * nv);
  }
}

void Rollout::write_forces(int step) const {
  const PathArrays& path = task_->path;
  int64_t place = int64_t(step) * engine_.layout.options.listed;
  const int64_t end = place + engine_.layout.options.listed;
  const auto write = [&](int a, int b, const Vec& position, double distance, const Vec& force) {
    task_->geoms[2 * place] = a, task_->geoms[2 * place + 1] = b;
    path.position.set(place, position), path.distance.set(place, distance), path.force.set(place++, force);
  };
  for (const Contact& contact : engine_.assembly.detector.contacts) {
    if (!contact.is_listed) continue;
    const auto [on_a, on_b] = engine_.assembly.points_of(contact);
    write(engine_.layout.geoms.first(contact.pair), engine_.layout.geoms.second(contact.pair), 0.5 * (on_a + on_b),
          contact.point.distance, (1 / in_.dt()) * contact.impulse);
  }
  while (place < end) write(-1, -1, {}, 0, {});
}

void Rollout::linearize_step(int step) {
  const RolloutTask& task = *task_;
  for (const auto& [field, states] : {std::pair{kQpos, task.path.qpos}, std::pair{kQvel, task.path.qvel}})
    load_field(field, step ? states + int64_t(step - 1) * task.sizes[field] : task.fields[field]);
  load_field(kControl, task.fields[kControl] + int64_t(step) * task.sizes[kControl]);
  guess_.resize(task.has_path ? task.sizes[kQvel] : 0);
  for (size_t k = 0; k < guess_.size(); ++k) guess_[k] = task.path.qvel[step * guess_.size() + k];
  engine_.memory.load(task.memory + int64_t(step) * task.memory_words, task.memory_words);
  engine_.step(in_, task.has_path && std::isfinite(guess_[0]) ? guess_.data() : nullptr);
  linearization_.record(engine_);
}

// Calls visit(entry, node) for each of a step's outputs.
template <class Visit>
void Rollout::for_outputs(const PathArrays& path, int64_t step, const Visit& visit) const {
  const auto over = [&](Reals array, int64_t count, const auto& node_of) {
    if (!array.data) return;
    (array + step * count).visit([&](auto* entries) {
      for (int k = 0; k < count; ++k) visit(entries[k], node_of(k));
    });
  };
  over(path.qpos, task_->sizes[kQpos], [own = linearization_.qpos.data()](int k) { return own[k].node; });
  over(path.qvel, task_->sizes[kQvel], [own = linearization_.qvel.data()](int k) { return own[k].node; });
  if (task_->report == Engine::kNothing) return;
  const auto& forces = linearization_.forces;
  const int listed = engine_.layout.options.listed, found = forces.size();
  over(path.position, 3 * listed, [&](int k) { return k / 3 < found ? forces[k / 3].position[k % 3].node : 0; });
  over(path.distance, listed, [&](int k) { return k < found ? forces[k].distance.node : 0; });
  over(path.force, 3 * listed, [&](int k) { return k / 3 < found ? forces[k / 3].force[k % 3].node : 0; });
}

void Rollout::push_forward(const RolloutTask& task, FieldSet varying) {
  load(task);
  linearization_.bind(in_, task.sizes, varying);
  directions.size() == 1 ? push_forward(seeds_, scalars_) : push_forward(bundle_seeds_, bundles_);
}

// `seeds` holds the tangents of the input nodes, for each bundle of directions.
template <class T>
void Rollout::push_forward(std::vector<T>& seeds, std::vector<T>& tangents) {
  constexpr int kWidth = kDirections<T>;
  const int count = directions.size();
  const size_t inputs = linearization_.input_nodes();
  const auto seed = [&](int field, int64_t offset) {
    for (int d = 0; d < count && directions.fields[field].first.data; ++d) {
      T* own = &seeds[d / kWidth * inputs] + linearization_.first_node(field);
      (directions.field(field, d) + offset).visit([&, lane = d % kWidth, size = task_->sizes[field]](auto* given) {
        for (int k = 0; k < size; ++k) set_direction(own[k], lane, given[k]);
      });
    }
  };
  seeds.assign((count + kWidth - 1) / kWidth * inputs, T{});
  for (int field = 0; field < kControl; ++field) seed(field, 0);
  for (int step = 0; step < task_->steps; ++step) {
    linearize_step(step);
    linearization_.expect(count);
    seed(kControl, int64_t(step) * task_->sizes[kControl]);
    if (int(tangents.size()) < linearization_.nodes()) tangents.resize(linearization_.nodes());
    for (int first = 0; first < count; first += kWidth) {
      T* own = &seeds[first / kWidth * inputs];
      std::copy_n(own, inputs, tangents.begin());
      linearization_.forward(tangents.data());
      for (int d = first; d < min(count, first + kWidth); ++d)
        for_outputs(directions.path(d), step, [of = tangents.data(), lane = d - first](auto& entry, int node) {
          entry = direction(of[node], lane);
        });
      // The nodes of qvel follow those of qpos.
      own += linearization_.first_node(kQpos);
      for (const auto* state : {&linearization_.qpos, &linearization_.qvel})
        for (const Var& output : *state) *own++ = tangents[output.node];
    }
  }
}

// `seeds_` holds the adjoints of the input nodes, for each direction.
void Rollout::pull_back(const RolloutTask& task, FieldSet varying) {
  load(task);
  linearization_.bind(in_, task.sizes, varying);
  const size_t inputs = linearization_.input_nodes(), state = linearization_.first_node(kQpos);
  const auto write = [&](int d, int field, int64_t offset) {
    for (int k = 0; k < task.sizes[field] && directions.fields[field].first.data; ++k)
      directions.field(field, d).set(offset + k, seeds_[d * inputs + linearization_.first_node(field) + k]);
  };
  seeds_.assign(directions.size() * inputs, 0), scalars_.clear();
  for (int step = task.steps - 1; step >= 0; --step) {
    linearize_step(step);
    for (int d = 0; d < directions.size(); ++d) {
      double* own = &seeds_[d * inputs];
      scalars_.resize(max<size_t>(scalars_.size(), linearization_.nodes()));
      std::copy_n(own, state, scalars_.begin());
      std::fill(scalars_.begin() + state, scalars_.begin() + inputs, 0);
      const double* later = own + state;
      for (const auto* outputs : {&linearization_.qpos, &linearization_.qvel})
        for (const Var& output : *outputs) scalars_[output.node] += *later++;
      for_outputs(directions.path(d), step, [&](double entry, int node) { scalars_[node] += entry; });
      linearization_.backward(scalars_.data());
      std::copy_n(scalars_.begin(), inputs, own);
      write(d, kControl, int64_t(step) * task.sizes[kControl]);
    }
  }
  for (int d = 0; d < directions.size(); ++d)
    for (int field = 0; field < kControl; ++field) write(d, field, 0);
}

}  // namespace robodiff::physics
