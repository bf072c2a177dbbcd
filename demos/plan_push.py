"""Plan how one finger, which starts clear of a box, pushes it to a place and a heading."""

from pathlib import Path

import jax
import numpy as np

from robodiff.demos._planning import report_move
from robodiff.robots import tabletop

FINGER = (-0.11, 0.0)  # m, which is 35 mm from the box
TARGET = np.array([0.15, 0.06, 0.6])  # m, m, rad


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and plots to `out` if it is given."""
    scene = tabletop.scene([FINGER])
    print(f"Pushing the box to ({TARGET[0]:g}, {TARGET[1]:g}) m and {np.degrees(TARGET[2]):.0f} deg")
    with jax.enable_x64(True):
        plan = tabletop.plan_move(scene, TARGET, tabletop.COULOMB)
        return 0 if report_move(scene, plan, TARGET, tabletop.COULOMB, headless, out) else 1
