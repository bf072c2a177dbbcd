"""Sliders and buttons on a live page. The server's threads write to them, and the program reads them when it likes."""

import numpy as np
from numpy.typing import ArrayLike


class Slider:
    """A number that someone who watches can choose.

    Args:
        label: the quantity and its unit, as plain text.
        stops: (n,), the values to choose from, in rising order, as from `np.linspace` or `np.geomspace`.
        value: until the slider is moved. It need not be one of the stops.
    """

    def __init__(self, label: str, stops: ArrayLike, value: float) -> None:
        self.label, self._stops = str(label), np.array(stops, float)
        if self._stops.ndim != 1 or self._stops.size < 2 or not np.isfinite(self._stops).all():
            raise ValueError(f"the stops of {label!r} must be two or more finite numbers, but are {self._stops}")
        if np.any(np.diff(self._stops) <= 0):
            raise ValueError(f"the stops of {label!r} must rise, but are {self._stops}")
        self._chosen: float | None = None
        self.suggest(value)

    @property
    def value(self) -> float:
        return self._suggested if self._chosen is None else self._chosen

    @property
    def moved(self) -> bool:
        """Whether anyone has chosen a value."""
        return self._chosen is not None

    def suggest(self, value: float) -> None:
        """Sets the value unless someone has chosen one, so that a script can drive the slider until they take over."""
        if not np.isfinite(value):
            raise ValueError(f"the value of {self.label!r} must be finite, but is {value}")
        self._suggested = float(value)

    def _describe(self) -> dict[str, str | int]:
        value = self.value
        stop = int(np.abs(self._stops - value).argmin())
        return {"text": f"{self.label}  {round(value, 12):z.3g}", "stop": stop, "stops": len(self._stops)}

    def _receive(self, stop: object) -> None:
        if type(stop) is not int or not 0 <= stop < len(self._stops):
            raise ValueError("there is no such stop")
        self._chosen = float(self._stops[stop])


class Button:
    """Something that someone who watches can set off. `label` is plain text."""

    def __init__(self, label: str) -> None:
        self.label = str(label)
        self._pressed = False

    def was_pressed(self) -> bool:
        """Whether it has been pressed since the last call."""
        if not self._pressed:  # clearing it now could lose a press that is just arriving
            return False
        self._pressed = False
        return True

    def _describe(self) -> dict[str, str | int]:
        return {"text": self.label}

    def _receive(self, _: object) -> None:
        self._pressed = True


Control = Slider | Button
