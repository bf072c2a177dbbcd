"""Cuts logs into windows of equal length, and simulates them from their own starts."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from robodiff import contact, rigid
from robodiff._common.arrays import Array
from robodiff.estimation.chunks import in_chunks
from robodiff.estimation.logs import Log
from robodiff.estimation.parameters import Parameter, with_values
from robodiff.estimation.signals import fit_polynomials, moved

LEAST_SAMPLES = 6
# Where contacts are nearly redundant, a steeper derivative can hold over a vanishing range, and would mislead.
_STEEPEST = 1e4
# s, the range of the step. Its error at each reversal passes for dry friction in a joint. Free steps are cheap.
_CONTACT_STEPS, _FREE_STEPS = (2e-3, 8e-3), (1e-3, 1e-3)
# m/s² or rad/s², that a window is to resolve. A parabola over T seconds does so to noise sqrt(720 period / T^5).
_RESOLUTION = 0.02
# The least that a window spans: in s with contact, in s without, and in samples.
_CONTACT_WINDOW, _FREE_WINDOW, _WINDOW_SAMPLES = 0.1, 0.5, 12
_EARLY = 0.12  # s, of a window, from which its start is guessed
# What a cubic explains beyond a constant is motion, where noise alone would give a sum of squares of about three.
_CLEAR_MOTION = 50
_BLOCK = 8  # lengths are rounded up to a multiple of this, so that similar logs compile once
_TIME_ROUNDING = 1e-6  # of a step
# An overlap in a log is an error of the sensor or of the model's sizes, so bodies are barely pushed out of it.
STEPPER = contact.Dynamic(max_push_out=1e-3, tol=1e-3, max_iter=6)


class Windows(NamedTuple):
    """W windows of S steps, each with room for N samples."""

    log: Array  # (W,), which log each is from
    start_time: Array  # (W,)
    qpos: Array  # (W, nq), a first guess of the start
    qvel: Array  # (W, nv)
    controls: Array  # (W, S, nu)
    times: Array  # (W, N), since the start; NaN where there is no sample
    measured: Array  # (W, N, nq)
    moves: Array  # (W,), whether anything does, by more than the noise

    def take(self, which: np.ndarray) -> "Windows":
        return Windows(*(array[which] for array in self))


def choose_steps(logs: list[Log], noise: np.ndarray, has_contact: bool, window: float | None) -> tuple[float, int]:
    """The simulation's step in s, and how many make a window.

    A longer window sees an acceleration more precisely, but is likelier to hold an impact that the model gets wrong.
    By default it is just long enough to see _RESOLUTION in a typical coordinate.
    """
    period = float(np.median(np.concatenate([np.diff(log.time) for log in logs])))
    shortest, longest = _CONTACT_STEPS if has_contact else _FREE_STEPS
    dt = period / np.ceil(period / longest - _TIME_ROUNDING) * np.ceil(shortest / period - _TIME_ROUNDING)
    if window is None:
        resolving = (np.percentile(noise, 25) * np.sqrt(720 * period) / _RESOLUTION) ** (2 / 5)
        window = max(resolving, _CONTACT_WINDOW if has_contact else _FREE_WINDOW, _WINDOW_SAMPLES * period)
        window = min(window, max(log.time[-1] - log.time[0] for log in logs))
    return dt, _BLOCK * int(np.ceil(window / dt / _BLOCK - _TIME_ROUNDING))


def cut(
    scene: rigid.Model, logs: list[Log], tracks: list[np.ndarray], noise: np.ndarray, dt: float, steps: int
) -> Windows:
    spans = []
    for index, log in enumerate(logs):
        first = 0
        while first < len(log.time):
            end = int(np.searchsorted(log.time, log.time[first] + (steps - _TIME_ROUNDING) * dt))
            spans += [(index, first, end)] if end - first >= LEAST_SAMPLES else []
            first = end
    if not spans:
        raise ValueError(
            f"no log has {LEAST_SAMPLES} samples within a window of {steps * dt:.3g} s; time must be in seconds"
        )
    room = _BLOCK * -(-max(end - first for _, first, end in spans) // _BLOCK)

    def gather(index: int, first: int, end: int) -> tuple[np.ndarray, ...]:
        log, samples = logs[index], np.minimum(first + np.arange(room), end - 1)
        times = np.where(np.arange(room) < end - first, log.time[samples] - log.time[first], np.nan)
        track = tracks[index][samples] - tracks[index][first]
        return np.array(index), log.time[first], times, log.qpos[samples], track

    which, start_time, times, measured, track = map(np.array, zip(*(gather(*span) for span in spans), strict=True))
    controls = held_controls(logs, which, start_time, dt, steps, centred=True)
    counts = np.sum(~np.isnan(times), axis=1)
    early = np.where(
        np.arange(room) < np.maximum(np.minimum(counts // 2, np.sum(times < _EARLY, axis=1)), LEAST_SAMPLES)[:, None],
        times,
        np.nan,
    )
    start, _ = fit_polynomials(early, track, noise, 2)
    level, _ = fit_polynomials(times, track, noise, 0)
    _, unexplained = fit_polynomials(times, track, noise, 3)
    explained = np.nansum(((track - unexplained - level.mT) / noise) ** 2, axis=1)
    moves = explained.max(axis=1) > _CLEAR_MOTION
    # A step moves at its final velocity, so the one before it belongs half a step back.
    qvel = moves[:, None] * (start[..., 1] - dt * start[..., 2])
    qpos = moved(scene, measured[:, 0], np.where(moves[:, None], start[..., 0], level[..., 0]))
    return Windows(which, start_time, qpos, qvel, controls, times, measured, moves)


def held_controls(
    logs: list[Log], which: np.ndarray, start_time: np.ndarray, dt: float, steps: int, centred: bool
) -> np.ndarray:
    """(W, S, nu), the mean control in each step.

    A step's whole impulse acts before it moves. Beside a real plant that is half a step early, which passes for
    friction, unless the mean is `centred` on the step's start.
    """
    controls = np.zeros((len(which), steps, np.asarray(logs[0].controls).shape[1]))
    for index, log in enumerate(logs):
        held, edges = (
            np.asarray(log.controls),
            np.r_[-dt, log.time[1:] - log.time[0], log.time[-1] - log.time[0] + steps * dt],
        )
        sums = np.cumsum(np.vstack([0 * held[:1], np.diff(edges)[:, None] * held]), axis=0)
        grid = (start_time[which == index] - log.time[0])[:, None] + dt * (np.arange(steps + 1) - centred / 2)
        for actuator, own in enumerate(sums.T):
            controls[which == index, :, actuator] = np.diff(np.interp(grid, edges, own)) / dt
    return controls


class Simulator(NamedTuple):
    """Runs windows in batches of one size. `offsets`, (W, 2 nv), move each start from its first guess."""

    scene: contact.Scene
    parameters: tuple[Parameter, ...]
    dt: float
    batch: int

    def run(self, windows: Windows, offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals (W, N, nv), NaN where there is no sample or the simulation failed, and qpos (W, N, nq)."""
        return self._over_batches(False, windows, offsets, values)

    def linearize(self, windows: Windows, offsets: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their Jacobian (W, N, nv, 2 nv + p) in the offsets and the values."""
        residuals, jacobian = self._over_batches(True, windows, offsets, values)
        jacobian[abs(jacobian[..., : offsets.shape[1]]).max(axis=(1, 2, 3)) > _STEEPEST] = 0
        return residuals, jacobian

    def _over_batches(
        self, linearize: bool, windows: Windows, offsets: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        run = functools.partial(_run, linearize, self.parameters, self.scene, self.dt, values=values)
        residuals, more = in_chunks(run, self.batch, windows, offsets)
        return residuals, np.nan_to_num(more)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(
    linearize: bool,
    parameters: tuple[Parameter, ...],
    scene: contact.Scene,
    dt: float,
    windows: Windows,
    offsets: Array,
    values: Array,
) -> tuple[Array, Array]:
    nv = scene.structure.nv

    def simulate(window: Windows, point: Array) -> tuple[Array, tuple[Array, Array]]:
        start = contact.State(rigid.integrate(scene, window.qpos, point[:nv], 1.0), window.qvel + point[nv : 2 * nv])
        path = contact.rollout(with_values(scene, parameters, point[2 * nv :]), start, window.controls, dt, STEPPER)
        times = jnp.nan_to_num(window.times)
        step = jnp.minimum(times // dt, len(path.qpos) - 1).astype(int)
        qpos = jax.vmap(rigid.integrate, (None, 0, 0, 0))(
            scene, path.qpos[step], path.qvel[step], times - (step + 1) * dt
        )
        residuals = jax.vmap(rigid.difference, (None, 0, 0))(scene, window.measured, qpos)
        is_usable = ~jnp.isnan(window.times) & (path.status.max() <= contact.Status.MAX_ITER)
        return residuals, (jnp.where(is_usable[:, None], residuals, jnp.nan), qpos)

    def one(window: Windows, offset: Array) -> tuple[Array, Array]:
        point = jnp.concatenate([offset, values])
        if not linearize:
            return simulate(window, point)[1]
        jacobian, (residuals, _) = jax.jacfwd(simulate, 1, has_aux=True)(window, point)
        return residuals, jacobian

    return jax.vmap(one)(windows, offsets)
