"""What the `Status` of every package has in common."""

import enum
from typing import Self, SupportsInt

# What a solve carries as its status until it ends.
RUNNING = -1


class BaseStatus(enum.IntEnum):
    """Each member is a number and a message. A name has the same number in every package, and SOLVED is zero.

    Attributes:
        message: what happened, and what to try.
    """

    message: str

    def __new__(cls, number: SupportsInt, message: str = "") -> Self:
        member = int.__new__(cls, number)
        member._value_, member.message = int(number), message
        return member
