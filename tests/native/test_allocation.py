"""After the first solve, a control loop never waits for the allocator on the kernels' account."""

import json
import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the counter wraps glibc's allocator")
def test_a_hot_solve_allocates_nothing(tmp_path):
    counter = tmp_path / "counter.so"
    subprocess.run(["c++", "-shared", "-fPIC", "-o", counter, HERE / "count_allocations.cpp", "-ldl"], check=True)
    printed = subprocess.check_output(
        [sys.executable, "-m", "tests.native.hot_solves"], cwd=HERE.parents[1], env=os.environ | {"LD_PRELOAD": counter}
    )
    runs = json.loads(printed)
    assert len(runs) == 17
    for name, (first, later) in runs.items():
        assert first["allocations"] > 0, "the counter must see the set-up"
        assert later["statuses"] == ["PRIMAL_INFEASIBLE" if name.endswith("none") else "RECOVERED", "SOLVED"], name
    assert not {name: later["allocations"] for name, (_, later) in runs.items() if later["allocations"]}
