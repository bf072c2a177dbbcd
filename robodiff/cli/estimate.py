"""`robodiff estimate-friction`: fit a model's friction to logs."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any

from robodiff.cli import model, output
from robodiff.cli.errors import UsageError


def register(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = subparsers.add_parser(
        "estimate-friction",
        help="fit a model's friction to logs of its motion",
        description="Fit the friction of each pair of geoms that touch in the logs, and the dry friction of each joint "
        "that has some in the model. The exit code is 1 if the fit did not converge.",
    )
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
        "--bounds", action="append", default=[], nargs=3, metavar=("NAME", "LEAST", "GREATEST"), help="of a parameter"
    )
    parser.add_argument(
        "--column", action="append", default=[], metavar="NAME=HEADER", help="what the logs call a column or a joint"
    )
    parser.add_argument(
        "--window", type=model.positive, metavar="S", help="the length of each simulated piece (default: by the noise)"
    )
    parser.add_argument(
        "--form", choices=("qp", "complementarity"), default="qp", help="of the contact problem (default: qp)"
    )
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from robodiff import estimation

    scene = model.load(arguments)
    for text in (text for text in arguments.column if "=" not in text):
        raise UsageError(f"--column needs NAME=HEADER, but is {text!r}")
    for path in (path for path in arguments.logs if not path.is_file()):
        raise UsageError(f"there is no log file {path}")
    if arguments.out:
        output.prepare(arguments.out)
        if (arguments.out / "fitted.xml").resolve() == arguments.model.resolve():
            raise UsageError(f"the fitted model would replace {arguments.model}: choose another folder with --out")
    try:
        with warnings.catch_warnings(record=True, action="always") as notes:
            logs = [
                estimation.read_log(path, scene, dict(text.split("=", 1) for text in arguments.column))
                for path in arguments.logs
            ]
        for note in notes:
            print(f"robodiff: warning: {note.message}", file=sys.stderr)
        bounds = {name: (float(least), float(greatest)) for name, least, greatest in arguments.bounds}
        fit = estimation.fit_friction(
            scene, logs, arguments.fit, bounds=bounds, window=arguments.window, form=arguments.form, progress_bar=True
        )
    except ValueError as error:
        raise UsageError(str(error)) from error

    print(json.dumps(_as_json(fit), indent=2, allow_nan=False) if arguments.json else fit)
    if arguments.out:
        from robodiff import viz

        estimation.write_model(arguments.out / "fitted.xml", fit.scene)
        viz.save_fit(arguments.out, fit)
        print(f"Wrote fitted.xml, replay.html, motion.png and errors.png to {arguments.out}", file=sys.stderr)
    return 0 if fit.status == estimation.Status.SOLVED else 1


def _as_json(fit: Any) -> dict[str, Any]:
    return {
        "parameters": {name: estimate._asdict() for name, estimate in fit.parameters.items()},
        "status": fit.status.name,
        "left_out": fit.left_out and fit.left_out._asdict(),
        "window": fit.window,
        "failed_windows": fit.failed_windows,
    }
