"""Plan how two fingers turn a box on the spot, with no contacts or grasp given in advance."""

from pathlib import Path

import jax
import numpy as np

from robodiff.demos._planning import report_move
from robodiff.robots import tabletop

FINGERS = [(-0.11, 0.0), (0.11, 0.0)]  # m, each 35 mm from the box
TARGET = np.array([0, 0, np.pi / 2])  # m, m, rad


def main(headless: bool = False, out: Path | None = None) -> int:
    """Play in real time in the browser unless `headless`, and write a replay and plots to `out` if it is given."""
    scene = tabletop.scene(FINGERS)
    print(f"Turning the box by {np.degrees(TARGET[2]):.0f} deg")
    with jax.enable_x64(True):
        plan = tabletop.plan_move(scene, TARGET, tabletop.CONVEX)
        return 0 if report_move(scene, plan, TARGET, tabletop.CONVEX, headless, out) else 1
