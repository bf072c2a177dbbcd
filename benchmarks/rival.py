"""A Go1 beside mujodico, another differentiable contact simulator. Run `python -m benchmarks.rival`."""

import os
import subprocess
import tempfile
from pathlib import Path

import jax
import mujoco
import numpy as np

from benchmarks import datasets, drives
from benchmarks.comparison import Result, compare, measure, print_comparisons
from benchmarks.tables import print_setting
from benchmarks.timing import Compiled
from robodiff import contact


def main() -> None:
    folder, python = datasets.folder("models"), os.environ.get("MUJODICO_PYTHON")
    if folder is None or python is None:
        return print("Set ROBODIFF_DATA to a folder that holds models, and MUJODICO_PYTHON to a Python with mujodico.")
    jax.config.update("jax_enable_x64", True)
    print_setting("mujoco")
    file = folder / drives.ROBOTS["Go1"]
    model = mujoco.MjModel.from_xml_path(str(file))
    is_foot = ["foot" in model.geom(geom).name for geom in range(model.ngeom)]
    model.geom_contype, model.geom_conaffinity = is_foot, model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE.value
    drive = drives.drive_of(model)
    controls = drive.controls()
    with tempfile.TemporaryDirectory() as scratch:
        saved, script = Path(scratch, "drive.npz"), Path(__file__).with_name("mujodico_go1.py")
        np.savez(
            saved, qpos=drive.qpos, controls=controls, contype=model.geom_contype, conaffinity=model.geom_conaffinity
        )
        printed = subprocess.run(
            [python, "-P", script, file, saved], cwd=scratch, stdout=subprocess.PIPE, check=True
        ).stdout
    *times, height = map(float, printed.split()[-5:])

    def path(controls: jax.Array) -> jax.Array:
        return contact.rollout(drive.scene, drive.start, controls).qpos

    calls = {
        "a step": Compiled(path, controls),
        "with its gradient": Compiled(jax.grad(lambda u: (path(u) ** 2).sum()), controls),
    }
    rows, own_height = [], float(calls["a step"]()[-1, 2])
    for own, (compiling, seconds) in zip(
        measure(calls, len(controls)), np.reshape(times, (2, 2)).tolist(), strict=True
    ):
        peer = Result("mujodico", seconds, f"{height:.4f} m", compile_seconds=compiling)
        rows += compare(own.solver, own._replace(check=f"{own_height:.4f} m"), [peer], "mujodico")
    print_comparisons(rows, "rival")


if __name__ == "__main__":
    main()
