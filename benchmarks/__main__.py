"""Runs sections of the benchmarks, each in a fresh process, and writes their tables and the chart into the docs.

`python -m benchmarks.NAME` prints a module's tables and writes nothing.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import chart, headlines
from benchmarks.tables import with_tables

ROOT = Path(__file__).parents[1]
PAGE, CHART, README = ROOT / "docs/performance.md", ROOT / "docs/assets/performance.png", ROOT / "README.md"

# The sections that the chart shows, with their headings there.
CHARTED = {
    "batched": "Batches (n, m, batch)",
    "layer": "A layer",
    "cold": "One cold solve",
    "control_step": "Control steps",
    "maros_meszaros": "Maros-Meszaros",
    "distance": "Distance",
    "clearance": "A robot's distances",
    "inverse_kinematics": "Inverse kinematics",
    "rollouts": "Rollouts",
    "jax_backend": "The JAX back end alone",
    "first_call": "First call",
}
HEADLINES = (*CHARTED, "robots", "rival", "scaling", "arithmetic")
STUDIES = (
    *("recovery", "long_horizon", "soak", "walk", "shoves", "distance_gradients", "collision_stress"),
    *("arm_rollouts", "estimation", "methods", "maros_meszaros_tight", "planning", "float32"),
    *("admm_layer", "admm_shared", "hock_schittkowski"),
)
# Every other section is the module of its name.
VARIANTS = {
    "admm_shared": ["benchmarks.admm_layer", "--shared"],
    "distance_gradients": ["benchmarks.distance", "--gradients"],
    "arm_rollouts": ["benchmarks.rollouts", "--arm"],
    "maros_meszaros_tight": ["benchmarks.maros_meszaros", "--tight"],
}


def run(section: str) -> bool:
    """Keeps the tables that the section finished, even if it then fails."""
    print(f"\n## {section}\n", flush=True)
    start, printed = time.perf_counter(), ""
    command = [sys.executable, "-m", *VARIANTS.get(section, [f"benchmarks.{section}"])]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8") as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            printed += line
    page = with_tables(PAGE.read_text("utf-8"), printed)
    PAGE.write_text(page, "utf-8")
    README.write_text(with_tables(README.read_text("utf-8"), headlines.table(page)), "utf-8")
    if section in CHARTED and (bars := chart.bars(page, CHARTED)):
        chart.draw(bars, CHARTED, CHART)
    print(f"\n{section} {'failed after' if process.returncode else 'took'} {time.perf_counter() - start:.0f} s")
    return process.returncode == 0


def main() -> None:
    names = f"Headlines: {', '.join(HEADLINES)}. Studies: {', '.join(STUDIES)}."
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, epilog=names)
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("sections", nargs="*", default=HEADLINES, help="by default, the headlines")
    choice.add_argument("--all", action="store_true", help="the headlines, then the studies")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in HEADLINES + STUDIES]:
        parser.error(f"no section is named {', '.join(unknown)}. {names}")
    sections = HEADLINES + STUDIES if arguments.all else arguments.sections
    if failed := [section for section in sections if not run(section)]:
        sys.exit(f"Failed: {', '.join(failed)}. The other sections' tables were written.")


if __name__ == "__main__":
    main()
