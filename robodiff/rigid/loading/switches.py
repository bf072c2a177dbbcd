"""Which parts of a compiled model's physics are in force."""

from typing import Any, NamedTuple

import numpy as np

# Whatever `ignore` says, these flags only choose among constraints, and are obeyed.
_ALWAYS_OBEYED = ("CONTACT", "FILTERPARENT", "EQUALITY")


class Switches(NamedTuple):
    mj: Any
    ignored: tuple[str, ...] = ()

    def keeps(self, feature: str) -> bool:
        return feature not in self.ignored

    def allows(self, *flags: str) -> bool:
        """Whether none of these, by the ends of their names in mjtDisableBit, is switched off."""
        from mujoco import mjtDisableBit

        obeyed = (flag for flag in flags if self.keeps("flags") or flag in _ALWAYS_OBEYED)
        return not any(self.mj.opt.disableflags & int(getattr(mjtDisableBit, f"mjDSBL_{flag}")) for flag in obeyed)

    @property
    def overrides_contacts(self) -> bool:
        from mujoco import mjtEnableBit

        return self.keeps("flags") and bool(self.mj.opt.enableflags & int(mjtEnableBit.mjENBL_OVERRIDE))

    @property
    def has_passive_forces(self) -> bool:
        """MuJoCo drops the fluid and the compensation of gravity once springs and dampers are both off."""
        return self.allows("SPRING") or self.allows("DAMPER")


def uses(mj: Any, prefix: str, count: int, *fields: str) -> np.ndarray:
    """Whether each element has any of these fields set. Older versions of MuJoCo lack some of them."""
    used = np.zeros(count, bool)
    for field in fields:
        values = getattr(mj, f"{prefix}_{field}", used)
        used |= (values != 0).any(axis=tuple(range(1, values.ndim)))
    return used


def limits(mj: Any, prefix: str, indices: Any = slice(None)) -> np.ndarray:
    """(n, 2): MuJoCo's range of that name, infinite where it is not limited."""
    limited, ranges = getattr(mj, f"{prefix}limited"), getattr(mj, f"{prefix}range")
    return np.where(limited[indices, None], ranges[indices], [-np.inf, np.inf])
