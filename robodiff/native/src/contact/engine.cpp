#include "contact/engine.hpp"

#include <numeric>
#include <tuple>
#include <utility>

namespace robodiff::physics {
namespace {

// m or rad. A quasistatic step this long is held back only by the trace of resistance that a saturated servo keeps.
constexpr double kRunaway = 1e3;
// m. Rounding a linkage's lengths to float32 leaves its redundant rows apart by up to this times the precision.
constexpr double kRoundedLinkage = 1;

}  // namespace

void Engine::bind(const int32_t* words, double precision) {
  layout.read(words), precision_ = precision;
  assembly.bind(layout);
  solver.set_pattern(layout.tree), impact_solver.set_pattern(layout.tree);
  qpos.resize(layout.tree.nq), qvel.resize(layout.tree.nv), travel_velocity.resize(layout.tree.nv);
  act.resize(layout.tree.na);
  memory.clear();
}

void Engine::step(const Inputs<double>& in, const double* guess) {
  has_impact = false;
  status = assembly.begin(in, precision_);
  if (status == StepStatus::kSolved) status = solve_exactly(guess);
  if (has_solution() && layout.options.smooth_motion && *in[kKappa] > 0) {
    if (!relax(*in[kKappa])) status = StepStatus::kMaxIter;
    travel_velocity = solver.solution.velocity, qvel = (has_impact ? impact_solver : solver).solution.velocity;
  }
  for (int dof = 0; dof < layout.tree.nv && layout.options.is_quasistatic && has_solution(); ++dof)
    if (layout.tree.dof_has_servo[dof] && abs(qvel[dof]) * in.dt() > kRunaway) status = StepStatus::kNoEquilibrium;
  if (!has_solution()) {
    std::fill(qvel.begin(), qvel.end(), status == StepStatus::kInvalidData ? std::nan("") : 0);
    travel_velocity = qvel;
    assembly.detector.contacts.clear(), memory.clear();
  }
  list_contacts(report);
  integrate(layout.tree, in, travel_velocity.data(), qpos.data());
  next_activations(layout.tree, layout.mechanism, in, act.data());
}

StepStatus Engine::solve_exactly(const double* guess) {
  // Even a quasistatic step is likely to be like the last.
  std::copy_n(assembly.in[kQvel], qvel.size(), qvel.begin());
  if (!std::isfinite(std::accumulate(qvel.begin(), qvel.end(), 0.0))) qvel = assembly.expected_velocity;
  assembly.take_in_expected();
  if (guess) std::copy_n(guess, qvel.size(), qvel.begin()), assembly.take_in(qvel);
  assembly.recall(memory);
  is_cold_ = memory.is_empty();

  bool is_solved, is_wedged = false;
  for (bool again = true; again;) {
    is_solved = solve(solver, assembly.equation, qvel, 0);
    if (!is_solved && mark_wedged(solver)) {
      is_wedged = true;
      continue;
    }
    assembly.take_impulses(assembly.equation, solver.solution);
    qvel = solver.solution.velocity;
    again = assembly.take_in(qvel);
    if (again) continue;

    travel_velocity = qvel;
    assembly.remember(memory);
    if (!(has_impact = is_solved && mark_impacts())) break;
    impact_equation_.inertia.lower = assembly.equation.inertia.lower;
    is_solved = solve(impact_solver, impact_equation_, qvel, 0);
    if (!is_solved && mark_wedged(impact_solver)) {
      again = is_wedged = true;
      continue;
    }
    assembly.take_impulses(impact_equation_, impact_solver.solution);
    qvel = impact_solver.solution.velocity;
    again = assembly.take_in(qvel);
  }
  return !is_solved ? StepStatus::kMaxIter : is_wedged ? StepStatus::kRecovered : StepStatus::kSolved;
}

bool Engine::solve(Solver& which, Equation& equation, const std::vector<double>& guess, double kappa) {
  assembly.write_constraints(equation, &which == &impact_solver);
  which.prepare(layout.tree, equation, assembly.free_motion);
  which.solution.velocity = guess;
  assembly.put_impulses(equation, which.solution);
  if (std::exchange(is_cold_, false)) which.guess_that_touches_push();
  const double rounding = layout.mechanism.equalities.size ? kRoundedLinkage * precision_ / assembly.in.dt() : 0;
  return which.solve(kappa, {max(layout.options.tolerance, rounding), layout.options.max_iter});
}

// The overlaps that cannot all shrink are then only kept from growing, and the equalities that cannot hold become
// springs. If none stands out, all of their island do. False if there are no more.
bool Engine::mark_wedged(const Solver& which) {
  return mark_wedged(which, Solver::kGaveWay) || mark_wedged(which, Solver::kInUnsolvedIsland);
}

bool Engine::mark_wedged(const Solver& which, Solver::Blame least) {
  bool found = false;
  for (JointConstraint& joint : assembly.joints) {
    const bool pushes_out = joint.source.kind >= RowSource::kLowerLimit && joint.row.offset < 0;
    const bool is_rigid = joint.source.kind == RowSource::kEquality && joint.row.softness == 0;
    if (joint.is_constraint && !joint.is_wedged && (pushes_out || is_rigid) && which.blame(joint.slot) >= least)
      found = joint.is_wedged = true;
  }
  for (Contact& contact : assembly.detector.contacts) {
    if (!contact.is_constraint || (contact.point.distance >= 0 && !contact.bounces) || contact.is_wedged) continue;
    const bool coulomb = layout.options.coulomb;
    for (int edge = 0; edge < (coulomb ? 1 : assembly.edges(contact)); ++edge)
      if (which.blame(coulomb ? assembly.equation.slot_of_cone(contact.slot) : contact.slot + edge) >= least)
        found = contact.is_wedged = true;
  }
  return found;
}

bool Engine::mark_impacts() {
  bool found = false;
  for (Contact& contact : assembly.detector.contacts) {
    const bool is_curved_hit = contact.swept >= 0 && !contact.axis.is_flat() && contact.point.distance > 0 &&
                               assembly.detector.swept[contact.swept].hits;
    contact.is_impact = (is_curved_hit || contact.bounces) && dot(contact.impulse, contact.point.normal) > 0;
    found |= contact.is_impact;
  }
  return found;
}

bool Engine::is_loaded(const Contact& contact) const {
  const auto pushes = [&](const NewtonSystem& system) {
    if (layout.options.coulomb) return system.cones[contact.slot].is_stiff;
    const auto* edges = &system.rows[contact.slot];
    return std::any_of(edges, edges + assembly.edges(contact), [](const auto& edge) { return edge.law.slope != 0; });
  };
  return contact.is_constraint && (pushes(solver.system) || (has_impact && pushes(impact_solver.system)));
}

void Engine::list_contacts(Report which) {
  if (which == kNothing || !has_solution()) return;
  if (which == kNearest) assembly.detector.find_nearest(layout.options.listed);
  mark_foremost(&Contact::is_listed);
}

void Engine::mark_foremost(bool Contact::* mark) {
  const size_t room = layout.options.listed;
  ranking_.clear();
  for (Contact& contact : assembly.detector.contacts) ranking_.push_back(&contact);
  if (ranking_.size() > room) {
    const auto rank = [](const Contact* c) { return std::tuple{-dot(c->impulse, c->impulse), c->point.distance, c}; };
    std::nth_element(ranking_.begin(), ranking_.begin() + room, ranking_.end(),
                     [&](const Contact* a, const Contact* b) { return rank(a) < rank(b); });
    ranking_.resize(room);
  }
  for (Contact* contact : ranking_) contact->*mark = true;
}

bool Engine::relax(double kappa) {
  assembly.detector.find_nearest(layout.options.listed);
  mark_foremost(&Contact::is_near);
  for (JointConstraint& joint : assembly.joints) joint.is_constraint = true;
  for (Contact& contact : assembly.detector.contacts)
    contact.is_constraint = contact.is_near || !vanishes(contact.impulse);
  if (layout.options.smooth_geometry > 0) assembly.detector.smooth_normals(layout.options.smooth_geometry * kappa);
  // An inelastic impact can take two steps instead, but a bounce is lost without its second solve.
  has_impact = has_impact && assembly.in[kPairRestitution];
  const bool moves = layout.options.smooth_motion;
  bool is_solved = solve(solver, assembly.equation, travel_velocity, kappa);
  if (moves) assembly.take_impulses(assembly.equation, solver.solution);
  while (moves && is_solved && assembly.take_in(solver.solution.velocity)) {
    qvel = solver.solution.velocity;
    is_solved = solve(solver, assembly.equation, qvel, kappa);
    assembly.take_impulses(assembly.equation, solver.solution);
  }
  if (!is_solved || !has_impact) return has_impact = false, is_solved;
  is_solved = solve(impact_solver, impact_equation_, qvel, kappa);
  if (moves) assembly.take_impulses(impact_equation_, impact_solver.solution);
  return is_solved;
}

}  // namespace robodiff::physics
