"""The QP of one control step, written out for inspection or for another solver."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from robodiff import qp
from robodiff.mpc.arguments import check_past, check_problem, check_state
from robodiff.mpc.problem import Problem
from robodiff.mpc.solvers.layout import layout_of
from robodiff.mpc.solvers.stages import first_stage, make_stages, make_vectors
from robodiff.mpc.tracking import check_references, linear_cost, make_tracking


def to_qp(
    problem: Problem,
    x: ArrayLike,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    *,
    u_past: ArrayLike | None = None,
    y_ref: ArrayLike | None = None,
) -> qp.Problem:
    """The sparse QP that a step solves, before any recovery. The arguments are those of `Controller.step`.

    Its variables are [x_0, u_0, x_1, u_1, ..., x_T]; if rates count, each state is followed by the input before it. Its
    cost is the problem's, up to a constant. The equalities fix x_0 and then hold the dynamics. G has each step's rows
    and rates, and then the terminal rows. The bounds are the limits on states and inputs.

    With blocks, each state is followed by the input before it too. A held step uses that one, and its own stays zero.
    """
    check_problem(problem)
    tracking = make_tracking(problem)
    layout, stages, vectors = layout_of(problem), make_stages(problem, tracking.weights), make_vectors(problem)
    n, nz = layout.variables, layout.nz
    start = first_stage(problem, check_state(layout, x), check_past(problem, u_past))

    def diagonal(*blocks: np.ndarray) -> sparse.csc_array:
        return sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csc")

    states = diagonal(*[np.eye(nz, layout.ny)] * layout.horizon, np.eye(nz))
    successors = diagonal(np.zeros((nz, 0)), *stages.F, np.zeros((0, nz)))
    rows = {"G": diagonal(*stages.G, stages.G_terminal), "h": vectors.upper[n:], "h_lower": vectors.lower[n:]}
    return qp.Problem(
        Q=diagonal(*stages.H, stages.H_terminal),
        q=linear_cost(problem, tracking, check_references(problem, x_ref, u_ref, y_ref)),
        A=states - successors,
        b=np.concatenate([start, vectors.c.ravel()]),
        lb=vectors.lower[:n],
        ub=vectors.upper[:n],
        **rows if layout.size > n else {},
    )
