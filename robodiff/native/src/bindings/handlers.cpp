#include "bindings/handlers.hpp"

#include "bindings/batch.hpp"
#include "kkt/active_rows.hpp"
#include "qp/proximal_solver.hpp"
#include "qp/sensitivity.hpp"

namespace robodiff {
namespace {

// Up to this many variables a problem per lane beats blocked algebra on one problem.
constexpr int kLargestForLanes = 96;

// The members of a batch that one worker takes at once.
template <class S, class T>
struct Group {
  Strand<S, T> operator[](int operand) const { return batch.strand<S, T>(operand, first); }

  // Reads Q, C, q, lower, upper and the penalties, which lead the arguments of every solve. The last may be empty.
  template <class Solver>
  void load(Solver& solver) const {
    read_matrices((*this)[0], (*this)[1], solver.problem);
    (*this)[2].read(solver.problem.q);
    (*this)[3].read(solver.problem.lower);
    (*this)[4].read(solver.problem.upper);
    const bool was_elastic = std::exchange(solver.problem.is_elastic, batch.extent(5, 0) > 0);
    if (solver.problem.is_elastic)
      (*this)[5].read(solver.problem.penalty);
    else if (was_elastic)
      std::fill(solver.problem.penalty.begin(), solver.problem.penalty.end(), splat<T>(kInfinity));
    solver.solution.reset(solver.prepare(std::numeric_limits<S>::epsilon()));
  }

  template <class Solver>
  void store(const Solver& solver, int result) const {
    const auto& at = *this;
    write_solution(
        solver.problem, solver.solution,
        Destination<S, T>{at[result], at[result + 1], at[result + 2], at[result + 3], at[result + 4], at[result + 5]});
  }

  template <class Solver>
  void solve(Solver& solver, const Settings& settings, int result) const {
    solver.solve(settings);
    if (std::is_same_v<S, float>) round_to_float(solver.optimality, settings.tolerance, solver.solution);
    solver.reject_unresolved(settings.tolerance);
    solver.mark_active_rows(settings.tolerance);
    store(solver, result);
  }

  const Batch& batch;
  int64_t first;
};

template <class Worker, class T, class Work>
ffi::Error run_as(ffi::ThreadPool& pool, const Batch& batch, Shape shape, const Work& work) {
  const bool done = for_each_group<Worker>(pool, batch.size, kWidth<T>, shape, [&](Worker& worker, int64_t first) {
    batch.is_float ? work(worker, Group<float, T>{batch, first}) : work(worker, Group<double, T>{batch, first});
  });
  return done ? ffi::Error::Success() : ffi::Error(ffi::ErrorCode::kResourceExhausted, "a QP does not fit in memory");
}

template <template <class> class Worker, class Work>
ffi::Error run(ffi::ThreadPool& pool, const Batch& batch, Shape shape, const Work& work) {
  return batch.size > 1 && shape.variables <= kLargestForLanes
             ? run_as<Worker<Lanes>, Lanes>(pool, batch, shape, work)
             : run_as<Worker<double>, double>(pool, batch, shape, work);
}

// Operands 0 and 1 are always Q and C, and operand 3 has an entry per row.
Shape shape_of(const Batch& batch) { return {batch.extent(0, 0), batch.extent(1, 0), batch.extent(3, 0)}; }

template <class T>
using DenseInteriorPoint = InteriorPointSolver<NormalEquations<T>>;

// A method's further arguments are the x and w of a warm start, and the weights of recovery. Each is empty if it
// is not used.
ffi::Error interior_point(ffi::ThreadPool& pool, const Batch& batch, const Settings& settings) {
  return run<DenseInteriorPoint>(pool, batch, shape_of(batch), [&](auto& solver, auto group) {
    group.load(solver);
    group.solve(solver, settings, 9);
  });
}

// Further arguments: the x and w of a solution, and kappa.
ffi::Error relax(ffi::ThreadPool& pool, const Batch& batch, const Settings& settings) {
  return run<DenseInteriorPoint>(pool, batch, shape_of(batch), [&](auto& solver, auto group) {
    group.load(solver);
    auto& solution = solver.solution;
    read_point(group[6], group[7], solver.problem, solution.x, solution.w);
    solver.method.relax(settings, group[8].read(0) * solver.problem.cost_scale, solution);
    group.store(solver, 9);
  });
}

template <bool kAllowsNonconvex>
ffi::Error proximal(ffi::ThreadPool& pool, const Batch& batch, const Settings& settings) {
  const bool warm = batch.extent(6, 0) > 0, recover = batch.extent(8, 0) > 0;
  return run_as<ProximalSolver<ActiveRows>, double>(pool, batch, shape_of(batch), [&](auto& solver, auto group) {
    recover ? group[8].read(solver.enable_recovery()) : solver.recovery.reset();
    solver.problem.allows_nonconvex = kAllowsNonconvex;
    group.load(solver);
    if (warm) {
      read_point(group[6], group[7], solver.problem, solver.method.point.x, solver.method.point.w);
      solver.method.start_warm();
    }
    group.solve(solver, settings, 9);
  });
}

// Arguments: Q, C, r, s and D. Results: x and w.
ffi::Error sensitivity(ffi::ThreadPool& pool, const Batch& batch, const Settings&) {
  return run<Sensitivity>(pool, batch, shape_of(batch), [](auto& worker, auto group) {
    read_matrices(group[0], group[1], worker.problem);
    worker.solve(group[4], group[2], group[3], group[5], group[6]);
  });
}

template <ffi::Error (*kKernel)(ffi::ThreadPool&, const Batch&, const Settings&)>
XLA_FFI_Error* handler(XLA_FFI_CallFrame* frame) {
  static const auto* bound =
      ffi::Ffi::Bind()
          .Ctx<ffi::ThreadPool>()
          .RemainingArgs()
          .RemainingRets()
          .Attr<double>("absolute")
          .Attr<double>("relative")
          .Attr<bool>("is_default")
          .Attr<int32_t>("max_iterations")
          .Attr<bool>("polish")
          .Attr<bool>("verbose")
          .To([](ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results, double absolute,
                 double relative, bool is_default, int32_t max_iterations, bool polish, bool verbose) {
            const Batch batch(arguments, results);
            const double precision = batch.is_float ? std::numeric_limits<float>::epsilon() : kEpsilon;
            return kKernel(pool, batch, {{absolute, relative, is_default, precision}, max_iterations, polish, verbose});
          })
          .release();
  return bound->Call(frame);
}

}  // namespace

std::map<std::string, void*> ffi_handlers() {
  return {{"interior_point", reinterpret_cast<void*>(handler<interior_point>)},
          {"relax", reinterpret_cast<void*>(handler<relax>)},
          {"proximal", reinterpret_cast<void*>(handler<proximal<false>>)},
          {"proximal_nonconvex", reinterpret_cast<void*>(handler<proximal<true>>)},
          {"sensitivity", reinterpret_cast<void*>(handler<sensitivity>)},
          {"rollout", rollout_handler()},
          {"distance", distance_handler()},
          {"clearance", clearance_handler()}};
}

std::pair<int, int> ffi_version() { return {XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR}; }

}  // namespace robodiff
