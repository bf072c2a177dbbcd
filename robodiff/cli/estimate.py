"""`robodiff estimate-friction`: fit a model's friction to logs."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robodiff.cli import model, options
from robodiff.cli.messages import UsageError, blaming_input, tell, telling_of_compilation

if TYPE_CHECKING:
    from robodiff import estimation

SUMMARY = "fit a model's friction to logs of its motion"
DETAILS = (
    "Fit the friction of each pair of geoms that touch in the logs, and the dry friction of each joint that has some "
    "in the model. The exit code is 1 if the fit did not converge."
)
EXAMPLES = (
    "estimate-friction robot.xml run1.csv run2.csv --out fit",
    "estimate-friction arm.urdf swing.csv --fit damping.elbow --column elbow=q4",
    "estimate-friction box.xml toss.csv --bounds friction.floor.box 0.1 0.5 --json",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    model.add_arguments(parser)
    parser.add_argument(
        "logs", type=Path, nargs="+", metavar="LOG", help="CSV files: time, joint positions and ctrl.NAME"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and nothing else")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write plots, a replay and the fitted model here")
    parser.add_argument(
        "--fit",
        action="append",
        metavar="NAME",
        help="fit these instead: friction.GEOM.GEOM, dry_friction.JOINT or damping.JOINT; may be repeated",
    )
    parser.add_argument(
        "--bounds",
        action="append",
        default=[],
        nargs=3,
        metavar=("NAME", "LEAST", "GREATEST"),
        help="keep a parameter in this range; may be repeated",
    )
    parser.add_argument(
        "--column", action="append", default=[], metavar="NAME=HEADER", help="what the logs call a column or a joint"
    )
    parser.add_argument(
        "--window",
        type=options.positive,
        metavar="S",
        help="the length of each simulated piece (default: by the noise)",
    )
    parser.add_argument(
        "--form", choices=("qp", "complementarity"), default="qp", help="how the fit states contact (default: qp)"
    )


def run(arguments: argparse.Namespace) -> int:
    from robodiff import estimation, viz

    columns, bounds = dict(map(_column, arguments.column)), dict(map(_bounds, arguments.bounds))
    scene = model.load(arguments)
    for path in arguments.logs:
        options.check_file(path, "log")
    if arguments.out:
        options.prepare_out(arguments.out)
        if (arguments.out / "fitted.xml").resolve() == arguments.model.resolve():
            raise UsageError(f"the fitted model would replace {arguments.model}: choose another folder with --out")
    with blaming_input(), telling_of_compilation():
        logs = [estimation.read_log(path, scene, columns) for path in arguments.logs]
        fit = estimation.fit_friction(
            scene, logs, arguments.fit, bounds=bounds, window=arguments.window, form=arguments.form, progress_bar=True
        )

    print(json.dumps(_as_json(fit), indent=2, allow_nan=False) if arguments.json else fit)
    if arguments.out:
        estimation.write_model(arguments.out / "fitted.xml", fit.scene)
        viz.save_fit(arguments.out, fit)
        tell(f"wrote fitted.xml, replay.html, motion.png and errors.png to {arguments.out}")
    return 0 if fit.status == estimation.Status.SOLVED else 1


def _column(text: str) -> tuple[str, str]:
    name, _, header = text.partition("=")
    if not name or not header:
        raise UsageError(f"--column needs NAME=HEADER, but is {text!r}")
    return name, header


def _bounds(words: list[str]) -> tuple[str, tuple[float, float]]:
    name, least, greatest = words
    try:
        return name, (float(least), float(greatest))
    except ValueError:
        raise UsageError(f"--bounds needs a name and two numbers, but is {' '.join(words)!r}") from None


def _as_json(fit: "estimation.Fit") -> dict[str, Any]:
    return {
        "parameters": {name: estimate._asdict() for name, estimate in fit.parameters.items()},
        "status": fit.status.name,
        "left_out": fit.left_out and fit.left_out._asdict(),
        "window": fit.window,
        "failed_windows": fit.failed_windows,
    }
