"""What the `Status` of every package has in common."""

import enum
from typing import Any, Self

# What a solve carries as its status until it ends.
RUNNING = -1


class BaseStatus(enum.IntEnum):
    """Each member is a number and a message. A name has the same number in every package, and SOLVED is zero.

    Attributes:
        message: what happened, and what to try.
    """

    message: str

    def __new__(cls, number: int, message: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_, member.message = number, message
        return member

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        # Lets Status(solution.status) take a JAX scalar.
        if getattr(value, "size", 1) != 1:
            raise ValueError(f"a Status is that of one member, but these have shape {value.shape}: index them first")
        return cls(value.item()) if hasattr(value, "item") else None
