"""What was released still works: its interface, and the files that it wrote."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import contact, estimation, qp

FOLDER = Path(os.environ.get("ROBODIFF_RELEASED", "absent"))
RELEASES = sorted(path.parent for path in FOLDER.glob("*/interface.json"))

pytestmark = pytest.mark.skipif(not RELEASES, reason="set ROBODIFF_RELEASED to the folder of the releases")


def test_no_released_name_is_gone_or_changed():
    result = subprocess.run([sys.executable, FOLDER / "interface.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_released_files_open_whole(release):
    assert_allclose(qp.solve(qp.read(release / "problem.qps")).x, [0.3, 0.7], atol=1e-8)
    scene = contact.Scene.from_mjcf(release / "fitted.xml")
    for name in ("log.csv", "loop.csv"):
        log, table = estimation.read_log(release / name, scene), np.loadtxt(release / name, delimiter=",", skiprows=1)
        assert_allclose(np.column_stack([log.time, log.qpos]), table[:, :8], atol=1e-12)
