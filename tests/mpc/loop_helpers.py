"""A clock, a plant and a controller whose faults a test chooses."""

import csv
from types import SimpleNamespace

import numpy as np

from robodiff import mpc, qp

PERIOD = 0.005
PLAN_STEP = 0.02


class Clock:
    """Moves only when told to, and oversleeps as a real one does."""

    def __init__(self, oversleep=0.0):
        self.now = 1000.0
        self.oversleep = oversleep

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        assert seconds > 0
        self.now += seconds + self.oversleep


class Plant:
    """Reads as the number of writes so far. `faults` maps (method, that number) to a function to call there."""

    def __init__(self, clock, faults=None, simulated=False):
        self.clock, self.faults, self.simulated = clock, faults or {}, simulated
        self.inputs, self.times, self.stops = [], [], 0

    def read(self):
        return self._fault("read") or mpc.Reading([len(self.inputs)])

    def write(self, u):
        assert not self.stops
        self.times.append(self.clock.now - 1000.0)
        self._fault("write")
        self.inputs.append(u.item())
        u[:] = np.nan  # as a driver may use it for scratch

    def stop(self):
        self._fault("stop")
        self.stops += 1

    def _fault(self, method):
        return self.faults.get((method, len(self.inputs)), lambda: None)()


class Controller:
    """From the state k it plans the inputs 100 k, 100 k + 1, ..., so an input tells which plan and step it is from."""

    def __init__(self, clock, statuses=None, delays=None, horizon=5):
        self.clock, self.statuses, self.delays, self.horizon = clock, statuses or {}, delays or {}, horizon
        self.calls, self.u_past = [], np.zeros((0, 1))

    def step(self, x, **keywords):
        tick = int(x[0])
        self.calls.append(keywords)
        self.clock.now += self.delays.get(tick, 0.0)
        inputs = 100.0 * tick + np.arange(self.horizon)[:, None]
        return SimpleNamespace(u=inputs[0], inputs=inputs, status=self.statuses.get(tick, qp.Status.SOLVED))


def run(plant, controller=None, ticks=10, **options):
    options = {"period": PERIOD, "plan_step": PLAN_STEP, "duration": ticks and ticks * PERIOD} | options
    return mpc.run_loop(controller or Controller(plant.clock), plant, clock=plant.clock, **options)


def read_log(path):
    with open(path, newline="") as file:
        names, *rows = csv.reader(file)
    return dict(zip(names, np.array(rows, dtype=float).T, strict=True))
