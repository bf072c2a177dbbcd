"""Runs every command of the robodiff that this Python has installed, and the demos named: by default, all."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib import metadata, resources
from pathlib import Path

COMMAND = Path(sysconfig.get_path("scripts"), "robodiff")
# A child must find nothing but the installed copy.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
PUCK = """<mujoco><worldbody><geom name="floor" type="plane" size="0 0 1" friction="0"/>
  <body pos="0 0 .1"><joint name="x" type="slide" axis="1 0 0"/><joint name="z" type="slide"/>
    <geom name="puck" size=".1" friction="{}"/></body>
</worldbody></mujoco>"""
# Minimise x^2 - 4x with x <= 1.
PARABOLA = "NAME p\nROWS\n N cost\nCOLUMNS\n x cost -4\nBOUNDS\n UP b x 1\nQUADOBJ\n x x 2\nENDATA\n"


def run(folder: Path, *arguments: str) -> str:
    """The standard output of a run that ended well."""
    result = subprocess.run(
        [COMMAND, *arguments],
        cwd=folder,
        env=ENVIRONMENT,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=900,
    )
    printed = result.stdout + result.stderr
    # Without kernels that suit its jaxlib, robodiff only warns.
    assert result.returncode == 0 and not re.search("Traceback|slower JAX back end", printed), (
        f"exit code {result.returncode}\n{printed}"
    )
    for warning in re.findall("^robodiff: warning.*", result.stderr, re.MULTILINE):
        print(f"{' '.join(arguments)}: {warning}")
    return result.stdout


def check_written(folder: Path, names: list[str]) -> None:
    for name in names:
        assert (folder / name).is_file() and (folder / name).stat().st_size > 1000, f"{name} is missing or empty"


def package(folder: Path) -> None:
    assert run(folder, "--version") == f"robodiff {metadata.version('robodiff')}\n"
    assert run(folder, "--help").startswith("usage: robodiff")
    for name in ("py.typed", "native/_kernels_baseline.pyi"):
        assert resources.files("robodiff").joinpath(name).is_file(), f"{name} is not installed"


def solve(folder: Path) -> None:
    (folder / "parabola.qps").write_text(PARABOLA)
    report = json.loads(run(folder, "solve", "parabola.qps", "--json"))
    assert abs(report["objective"] + 3) < 1e-8, report


def simulate_and_estimate(folder: Path) -> None:
    (folder / "true.xml").write_text(PUCK.format(0.3))
    (folder / "guess.xml").write_text(PUCK.format(0.9))
    run(folder, "simulate", "true.xml", "--qvel", "4", "0", "--duration", "1", "--headless", "--out", "run")
    fit = json.loads(run(folder, "estimate-friction", "guess.xml", "run/log.csv", "--json", "--out", "fit"))
    assert abs(fit["parameters"]["friction.floor.puck"]["value"] - 0.3) < 0.003, fit
    check_written(folder, ["run/replay.html", "fit/replay.html", "fit/motion.png", "fit/errors.png"])


def demo(name: str, folder: Path) -> None:
    printed = run(folder, "demo", name, "--headless")
    (folder / "printed.txt").write_text(printed)
    promised = re.findall(r"[\w-]+\.(?:html|png)\b", printed)
    assert promised, f"it named no file that it wrote\n{printed}"
    check_written(folder / "out" / name, promised)


def passes(name: str, check: Callable[[Path], None]) -> bool:
    started, failure = time.monotonic(), ""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("KEEP") or scratch, name.replace(" ", "-"))
        folder.mkdir()
        try:
            check(folder)
        except Exception as error:
            failure = f"\n{type(error).__name__}: {error}"
    print(f"{'FAILED' if failure else 'ok':6} {time.monotonic() - started:4.0f} s  {name}{failure}", flush=True)
    return not failure


def main() -> int:
    versions = (f"{name} {metadata.version(name)}" for name in ("robodiff", "jax", "numpy", "scipy", "mujoco"))
    print(f"Python {sys.version.split()[0]}, {', '.join(versions)}", flush=True)
    demos = sys.argv[1:] or re.findall(r"^(\S+)  ", run(Path(tempfile.gettempdir()), "demo"), re.MULTILINE)
    assert demos, "no demos are listed"
    checks = {f"demo {name}": partial(demo, name) for name in demos}
    checks |= {check.__name__: check for check in (simulate_and_estimate, solve, package)}
    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(passes, checks, checks.values()))
    print(f"install: {outcomes.count(True)} passed, {outcomes.count(False)} failed")
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
