"""Fits friction to logs."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from tqdm import tqdm

from robodiff import contact
from robodiff._common.arrays import as_positive
from robodiff.estimation import parameters as catalogue
from robodiff.estimation.complementarity import fit_by_complementarity, make_samples
from robodiff.estimation.gauss_newton import Iterate, gauss_newton, scan
from robodiff.estimation.identifiability import MisfitTest, is_length, predict_left_out
from robodiff.estimation.logs import Log, checked
from robodiff.estimation.parameters import Parameter
from robodiff.estimation.results import Estimate, Fit, Status
from robodiff.estimation.signals import noise_of, unrolled
from robodiff.estimation.uncertainty import standard_errors
from robodiff.estimation.windows import LEAST_SAMPLES, Simulator, Windows, choose_steps, cut, held_controls

FORMS = ("qp", "complementarity")
_ITERATIONS, _REFIT_ITERATIONS = 25, 8
# Windows run in batches of one of these sizes, so that no length of log compiles afresh.
_SMALL_BATCH, _LARGE_BATCH = 4, 32
# The first, the last and the number of the values that are scanned: from ice to rubber, and as shares of a firm grip.
_FRICTION_GRID, _JOINT_GRID = (0.04, 1.3, 9), (1e-6, 0.1, 11)
# The other timing of the controls is taken only if it leaves less than this share of the misfit.
_CLEARLY_BETTER = 0.95
_AT_BOUND = 1e-9  # relative
_SCANNED_WINDOWS = 64
_TOUCH = 2e-3  # m, beside the noise
# From this many logs on, their disagreement is judged, and not that of windows, which share their log's faults.
_MANY_LOGS = 10


def fit_friction(
    scene: contact.Scene,
    logs: Log | Sequence[Log],
    parameters: Sequence[str] | None = None,
    *,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    window: float | None = None,
    form: str = "qp",
    progress_bar: bool | None = None,
) -> Fit:
    """Finds the friction with which the scene best retraces the logs. All else in the scene is taken as right.

    Args:
        scene: its own values are only a first guess.
        logs: one or more recordings.
        parameters: names such as "friction.GEOM.GEOM", "dry_friction.JOINT" and "damping.JOINT". By default, the
            friction of each pair of geoms that touch in the logs, and the dry friction of each joint that has some.
        bounds: the least and the greatest value, by name. By default 0 to 2 for contact, and 0 or more for a joint.
        window: s, the length of the pieces that are simulated, each from a fitted start. By default it suits the noise.
        form: "qp", the simulator's own steps, or "complementarity"; see docs/estimation.md.
        progress_bar: whether to show one on standard error; by default, if that is a terminal.
    """
    if not isinstance(scene, contact.Scene):
        raise TypeError(f"scene must be a contact.Scene, but is a {type(scene).__name__}")
    if scene.structure.na:
        raise ValueError("a log does not hold the actuators' activations, so their scene cannot be fitted")
    if form not in FORMS:
        raise ValueError(f"form must be {' or '.join(map(repr, FORMS))}, but is {form!r}")
    given = [logs] if isinstance(logs, Log) else list(logs)
    if not given or not all(isinstance(log, Log) for log in given):
        raise TypeError("logs must be an estimation.Log or a list of them; read_log reads one from a file")
    given = [checked(log, scene.structure) for log in given]
    if max(len(log.time) for log in given) < LEAST_SAMPLES:
        raise ValueError(f"a fit needs a log of {LEAST_SAMPLES} samples or more")
    window = None if window is None else float(as_positive("window", window))

    hidden = None if progress_bar is None else not progress_bar
    bar = tqdm(desc="preparing: ", bar_format="{desc}{n} iterations, {elapsed}", disable=hidden, leave=False)
    with jax.enable_x64(True), bar:
        tracks = [unrolled(scene, log.qpos) for log in given]
        noise = noise_of(given, tracks)
        reach = _TOUCH + 3 * noise[is_length(scene.structure)].max(initial=0)
        chosen = _choose(scene, given, parameters, reach)
        in_joints = scene.structure.has_friction.any() or any(parameter.kind != "friction" for parameter in chosen)
        if form == "complementarity" and in_joints:
            raise ValueError("the complementarity form has no friction in joints: use form='qp'")
        ranges = catalogue.ranges_of(scene, chosen, bounds or {})
        dt, steps = choose_steps(given, noise, bool(len(scene.structure.pairs)), window)
        windows = cut(scene, given, tracks, noise, dt, steps)
        simulator = Simulator(scene, chosen, dt, _SMALL_BATCH if len(windows.log) <= _LARGE_BATCH else _LARGE_BATCH)

        offsets, values = np.zeros((len(windows.log), 2 * len(noise))), ranges.guess
        identifiable, errors, left_out, converged = np.zeros(len(chosen), bool), np.zeros(len(chosen)), None, True
        if windows.moves.any():
            bar.set_description("fitting")
            fit, identifiable = _fit(simulator, windows.take(windows.moves), noise, ranges, bar)
            free = np.where(identifiable, ranges.bounds, fit.values)
            windows, fit = _time_controls(simulator, given, windows, noise, fit, free)
            moving = windows.take(windows.moves)
            values, offsets[windows.moves], converged = fit.values, fit.offsets, fit.converged
            groups = moving.log if len(np.unique(moving.log)) >= _MANY_LOGS else np.arange(len(moving.log))
            errors[identifiable] = standard_errors(
                fit.information[:, identifiable][..., identifiable], fit.scores[:, identifiable], groups
            )
            errors = np.hypot(errors, fit.unsettled)
            if form == "complementarity" and identifiable.any():
                samples = make_samples(simulator, moving, noise, reach)
                values, errors, converged = fit_by_complementarity(
                    samples, np.where(identifiable, ranges.guess, values), free
                )
            bar.set_description("checking")
            left_out = predict_left_out(simulator, moving, noise, fit._replace(values=values), free)

        estimates = list(map(_identified, values, errors, ranges.bounds.T))
        if not identifiable.all():
            test = MisfitTest(simulator, windows, offsets, np.where(identifiable, values, ranges.grips), noise)
            least = np.array(
                [0 if known else test.least_value(k, ranges.bounds[0, k]) for k, known in enumerate(identifiable)]
            )
            estimates = [
                own if known else _unidentified(parameter, bound)
                for own, known, parameter, bound in zip(estimates, identifiable, chosen, least, strict=True)
            ]
            values = np.where(identifiable, values, np.maximum(ranges.guess, least))
        comparisons, failed = _compare(simulator, windows, offsets, values, len(given))
    named = {parameter.name: estimate for parameter, estimate in zip(chosen, estimates, strict=True)}
    status = Status.SOLVED if converged else Status.MAX_ITER
    return Fit(named, catalogue.with_values(scene, chosen, values), status, left_out, steps * dt, failed, comparisons)


def _fit(
    simulator: Simulator, windows: Windows, noise: np.ndarray, ranges: catalogue.Ranges, bar: tqdm
) -> tuple[Iterate, np.ndarray]:
    """The fit, and which parameters are identifiable: those for which they rule out a firm grip."""
    (guess, limits, grips), grids = ranges, []
    for parameter, grip, (low, high) in zip(simulator.parameters, grips, limits.T, strict=True):
        grid = np.geomspace(*_FRICTION_GRID) if parameter.kind == "friction" else grip * np.geomspace(*_JOINT_GRID)
        grids.append(np.unique(grid.clip(low, high)))
    sample = np.unique(np.linspace(0, len(windows.log) - 1, _SCANNED_WINDOWS).astype(int))
    values = scan(simulator, windows.take(sample), noise, guess, grids)
    fit = gauss_newton(
        simulator, windows, noise, values, np.zeros((len(windows.log), 2 * len(noise))), limits, _ITERATIONS, bar.update
    )
    test = MisfitTest(simulator, windows, fit.offsets, fit.values, noise)
    identifiable = np.array([test.refute(index, grip) for index, grip in enumerate(grips)])
    # A parameter that is not identifiable may wander for ever.
    if not fit.converged and not identifiable.all():
        free = np.where(identifiable, limits, fit.values)
        fit = gauss_newton(simulator, windows, noise, fit.values, fit.offsets, free, _REFIT_ITERATIONS, bar.update)
    return fit, identifiable


def _choose(scene: contact.Scene, logs: list[Log], names: Sequence[str] | None, reach: float) -> tuple[Parameter, ...]:
    if names is None:
        chosen = catalogue.by_default(scene, np.concatenate([log.qpos for log in logs]), reach)
    else:
        chosen = catalogue.by_name(scene.structure, [names] if isinstance(names, str) else list(names))
    if not chosen:
        raise ValueError(
            "there is nothing to fit: no geoms touch in the logs, no joint has dry friction, and no parameter was named"
        )
    return tuple(dict.fromkeys(chosen))


def _time_controls(
    simulator: Simulator, logs: list[Log], windows: Windows, noise: np.ndarray, fit: Iterate, bounds: np.ndarray
) -> tuple[Windows, Iterate]:
    """A log of this simulator is fitted better with the controls as it applied them, and not as a plant would."""
    if not np.ptp(windows.controls, axis=1).any():
        return windows, fit
    steps = windows.controls.shape[1]
    plain = windows._replace(
        controls=held_controls(logs, windows.log, windows.start_time, simulator.dt, steps, centred=False)
    )
    other = gauss_newton(simulator, plain.take(plain.moves), noise, fit.values, fit.offsets, bounds, _REFIT_ITERATIONS)
    return (plain, other) if other.misfit < _CLEARLY_BETTER * fit.misfit else (windows, fit)


def _compare(
    simulator: Simulator, windows: Windows, offsets: np.ndarray, values: np.ndarray, logs: int
) -> tuple[list, int]:
    """`Fit.comparisons`, and how many windows failed."""
    residuals, simulated = simulator.run(windows, offsets, values)
    used, times = ~np.isnan(residuals[..., 0]), windows.start_time[:, None] + windows.times
    if not used.any():
        raise ValueError("no window of the logs could be simulated: check the model with `robodiff simulate`")
    spans = (slice(*np.searchsorted(windows.log, [index, index + 1])) for index in range(logs))
    comparisons = [tuple(array[own][used[own]] for array in (times, windows.measured, simulated)) for own in spans]
    return comparisons, int(np.sum(~used.any(axis=1)))


def _identified(value: float, stderr: float, bounds: np.ndarray) -> Estimate:
    is_at_bound = np.isclose(value, bounds, _AT_BOUND, 0).any()
    return Estimate(float(value), float(stderr), note="it ended at a bound" if is_at_bound else "")


def _unidentified(parameter: Parameter, least: float) -> Estimate:
    what = "nothing slides there" if parameter.kind == "friction" else "the joint does not move against it"
    return Estimate(None, None, float(least), f"the logs cannot tell, because {what}; it is at least {least:.3g}")
