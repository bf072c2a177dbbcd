"""Prints how often the kernels allocate in each kind of solve. It needs count_allocations.cpp preloaded."""

import ctypes
import itertools
import json

import numpy as np
from scipy import sparse

from benchmarks.random_problems import with_known_optimum
from robodiff import mpc, qp
from robodiff.robots import mass_chain

COUNT, IS_COUNTING = (
    kind.in_dll(ctypes.CDLL(None), name)
    for kind, name in [(ctypes.c_long, "allocations"), (ctypes.c_bool, "is_counting")]
)
RECOVERIES = {"none": None, "closest feasible": qp.ClosestFeasible(), "elastic": qp.Elastic(100.0)}


def counted(calls):
    COUNT.value, IS_COUNTING.value = 0, True
    statuses = {qp.Status(result.status).name for result in calls}
    IS_COUNTING.value = False
    return {"allocations": COUNT.value, "statuses": sorted(statuses)}


def solves(problem, method, recover):
    """After the first, the cost and the limits move, and in every fourth problem they conflict."""
    workspace, rng = qp.Workspace(problem, method, recover=recover), np.random.default_rng(0)
    if sparse.issparse(problem.Q):  # recovery analyses its own patterns at the first conflict
        workspace.update(h=problem.h - 5)
        workspace.solve()
        workspace.update(h=problem.h)
    yield workspace.solve()
    for step in range(40):
        workspace.update(q=problem.q + rng.normal(size=problem.q.shape), h=problem.h + (-5 if step % 4 == 1 else 0.1))
        yield workspace.solve()


def steps(problem, solver, recover):
    """The first is at rest. Kicks then take the plant beyond its limits."""
    controller, rng = mpc.Controller(problem, recover=recover, solver=solver), np.random.default_rng(0)
    x = np.zeros(len(problem.A))
    for count in range(1, 100):
        yield (step := controller.step(x))
        x = problem.A @ x + problem.B @ step.u if count % 10 else 2.5 * rng.normal(size=x.shape)


def main():
    dense, _ = with_known_optimum(np.random.default_rng(0), 20, 4, 60)
    dense = dense.replace(h_lower=None)  # so that a conflict is one between rows
    forms = {"dense": dense, "sparse": dense.replace(Q=sparse.csc_array(dense.Q))}
    runs = {}
    for name, recover in RECOVERIES.items():
        for form, method in itertools.product(forms, [qp.Proximal(), qp.InteriorPoint()]):
            runs[f"{form}, {type(method).__name__}, {name}"] = solves(forms[form], method, recover)
        for solver in ("condensed", "stagewise"):
            runs[f"{solver}, {name}"] = steps(mass_chain.problem(), solver, recover)
    del runs["sparse, InteriorPoint, closest feasible"]  # no hot solve: each hand-over sets Proximal up afresh
    print(json.dumps({name: [counted(itertools.islice(run, 1)), counted(run)] for name, run in runs.items()}))


if __name__ == "__main__":
    main()
