"""A short form of benchmarks/soak.py."""

import sys

import numpy as np
import pytest

from benchmarks import soak
from robodiff import mpc, qp


@pytest.mark.skipif(sys.platform != "linux", reason="reads the resident memory from /proc")
@pytest.mark.parametrize(("solver", "steps"), [("condensed", 20_000), ("stagewise", 4000)])
def test_kicks_give_no_bad_input_and_no_growth(solver, steps):
    problem, kick, fallen = soak.PLANTS["pendulum"]
    run = soak.soak(mpc.Controller(problem(), solver=solver), kick, fallen, steps)
    assert run.bad_inputs == 0 and run.growth <= soak.MOST_GROWTH
    assert set(np.unique(run.statuses)) == {qp.Status.SOLVED, qp.Status.RECOVERED}
