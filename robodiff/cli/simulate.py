"""`robodiff simulate`: run a model, show it, and write a log."""

import argparse
import sys
from pathlib import Path

from robodiff.cli import model, output
from robodiff.cli.errors import UsageError

_CHUNK = 100  # steps between looks at Ctrl-C and at the progress


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "simulate",
        help="simulate an MJCF or URDF model",
        description="Simulate a model, write log.csv and replay.html, and play it with its contact forces.",
    )
    model.add_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where to write (default: out/ and the model's name)")
    parser.add_argument("--headless", action="store_true", help="only write the files")
    parser.add_argument("--duration", type=model.positive, default=3.0, metavar="S", help="default: %(default)g s")
    parser.add_argument("--dt", type=model.positive, metavar="S", help="the time step (default: the file's)")
    parser.add_argument(
        "--stepping", choices=("dynamic", "convex", "quasistatic"), default="dynamic", help="default: %(default)s"
    )
    parser.add_argument("--max-contacts", type=int, metavar="N", help="the most contact points in a step")
    for name, what in (
        ("qpos", "the starting positions"),
        ("qvel", "the starting velocities"),
        ("control", "constant controls"),
    ):
        parser.add_argument(f"--{name}", type=float, nargs="+", metavar="X", help=f"{what}, in MuJoCo's layout")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    import jax
    import numpy as np
    from tqdm import tqdm

    from robodiff import contact, viz

    with jax.enable_x64(True):
        scene, out = model.load(arguments), arguments.out or Path("out", arguments.model.stem)
        structure, dt = scene.structure, arguments.dt or scene.structure.timestep
        given = {"qpos": scene.qpos0, "qvel": np.zeros(structure.nv), "control": np.zeros(structure.nu)}
        for name, default in given.items():
            given[name] = np.array(getattr(arguments, name) or default)
            if given[name].shape != default.shape or not np.isfinite(given[name]).all():
                raise UsageError(f"--{name} needs {default.size} finite numbers for this model")
        output.prepare(out)
        start = state = contact.State(given["qpos"], given["qvel"])
        steps, parts = max(1, round(arguments.duration / dt)), []
        try:
            kind = contact.Quasistatic if arguments.stepping == "quasistatic" else contact.Dynamic
            stepping = kind(coulomb=arguments.stepping == "dynamic", max_contacts=arguments.max_contacts)
            for _ in tqdm(
                range(0, steps, _CHUNK), "simulating", unit_scale=_CHUNK, unit=" steps", leave=False, disable=None
            ):
                parts.append(
                    jax.device_get(contact.rollout(scene, state, np.tile(given["control"], (_CHUNK, 1)), dt, stepping))
                )
                state = contact.State(parts[-1].qpos[-1], parts[-1].qvel[-1])
        except ValueError as error:
            raise UsageError(str(error)) from error
    path = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:steps], *parts)

    contact.write_log(out / "log.csv", scene, start, path, given["control"], dt)
    viz.show(scene, path, dt, live=False, save=out / "replay.html")
    counts = path.tally()
    tally = ", ".join(f"{count} {status.name}" for status, count in counts.items())
    print(f"Simulated {steps * dt:g} s in {steps} steps: {tally}")
    print(f"Wrote log.csv and replay.html to {out}")
    if contact.Status.CONTACT_OVERFLOW in counts:
        print("robodiff: contacts were left out; raise --max-contacts", file=sys.stderr)
    if contact.Status.MAX_ITER in counts:
        print("robodiff: friction did not converge in some steps; try a shorter --dt", file=sys.stderr)
    if not arguments.headless:
        viz.show(scene, path, dt)
    return 0 if max(counts) <= contact.Status.RECOVERED else 1
