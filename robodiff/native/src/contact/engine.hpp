// One time step. Once its arrays have grown to a scene's needs, it allocates nothing.
#pragma once

#include "contact/assembly.hpp"

namespace robodiff::physics {

class Engine {
 public:
  // The words must outlive the steps. `precision` is the rounding of the states that will be given.
  void bind(const int32_t* words, double precision);

  // Sets `qpos`, `qvel`, `act` and `status`, starting from `memory` and leaving its own impulses there. `guess` may be
  // null, or the velocity that this step is known to end at.
  void step(const Inputs<double>& in, const double* guess = nullptr);

  // Moves the solvers to the solution under the barrier of kappa, with the nearest contacts. Unless that is the
  // motion itself, the constraints keep their exact impulses.
  bool relax(double kappa);

  // Whether a contact pushes in either solve. The solvers must be linearized.
  bool is_loaded(const Contact& contact) const;

  bool has_solution() const { return status <= StepStatus::kMaxIter; }

  Layout layout;
  Assembly assembly;
  Solver solver;
  // A bounce ends within its step. So does an impact on a curved surface, so that all of it acts along the normal of
  // its time. The positions then move at the first solver's velocity, and the step ends at this one's.
  Solver impact_solver;
  bool has_impact;

  // Which contacts a step lists: those that carry most, and then the nearest of those within reach, or of all.
  enum Report { kNothing, kWithinReach, kNearest } report = kNothing;

  void list_contacts(Report which);

  WarmStart memory;
  std::vector<double> qpos, qvel, act, travel_velocity;
  StepStatus status;

 private:
  StepStatus solve_exactly(const double* guess);
  bool solve(Solver& which, Equation& equation, const std::vector<double>& guess, double kappa);
  bool mark_wedged(const Solver& which);
  bool mark_wedged(const Solver& which, Solver::Blame least);
  bool mark_impacts();
  void mark_foremost(bool Contact::* mark);

  double precision_;
  bool is_cold_ = false;
  Equation impact_equation_;
  std::vector<Contact*> ranking_;
};

}  // namespace robodiff::physics
