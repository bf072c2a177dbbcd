"""From a line to its fields, in free or fixed form, and from a field to its number."""

import math
import re
from collections.abc import Callable

from robodiff.qp.files.refusals import Malformed, quoted

# Says whether a word is the name of a row or column, which tells a name that begins with $ or * from a comment.
IsName = Callable[[str], bool]

_FORTRAN_EXPONENT = str.maketrans("dD", "ee")
_MARKED_WORD = re.compile(r"(?<=\s)[$*]\S*")
# In fixed form, the columns of the names that must have been declared, counted from zero.
_DECLARED_NAMES = (range(14, 22), range(39, 47))
_AFTER_FIRST_NAME = 12


def split_free(line: str, is_name: IsName) -> list[str]:
    """Fields that white space separates."""
    fields = line.split()
    return _before_comment(fields, is_name) if "$" in line or "*" in line else fields


def split_fixed(line: str, is_name: IsName) -> list[str]:
    """Fields that start in columns 2, 5, 15, 25, 40 and 50, so that names may hold spaces. Blank ones are left out."""
    fields = _by_column(line.expandtabs(), is_name)
    if fields is None:
        if "\t" not in line:
            raise Malformed("the fields do not keep to the fixed columns 2, 5, 15, 25, 40 and 50")
        fields = line.split("\t")
    return _before_comment([field for field in map(str.strip, fields) if field], is_name)


def without_comment(line: str, is_name: IsName, start: int = 0) -> str:
    """A line up to the first word, from column `start` on, that begins with $ or * and is no name, nor part of one."""
    for word in _MARKED_WORD.finditer(line, start):
        around = [line[field.start : field.stop].strip() for field in _DECLARED_NAMES if word.start() in field]
        if not any(map(is_name, [word[0], *around])):
            return line[: word.start()].rstrip()
    return line


def _before_comment(fields: list[str], is_name: IsName) -> list[str]:
    for index in range(2, len(fields)):
        if fields[index][0] in "$*" and not is_name(fields[index]):
            return fields[:index]
    return fields


def _by_column(line: str, is_name: IsName) -> list[str] | None:
    if line[61:72].isspace() and len(line) <= 80:  # a punched card's serial number
        line = line[:61]
    line = without_comment(line, is_name, _AFTER_FIRST_NAME) or " "
    gaps = line[0] + line[3:4] + line[12:14] + line[22:24]
    fields = [line[1:3], line[4:12], line[14:22]]
    # The last number may outgrow its field, since twelve characters cannot hold a double.
    if len(line[24:].split()) <= 1:
        fields.append(line[24:])
    else:
        gaps += line[38:39] + line[47:49]
        fields += [line[24:38], line[39:47], line[49:]]
        if len(fields[3].split()) > 1:  # two fields, where one number belongs
            return None
    return None if gaps.strip() else fields


def limit(text: str) -> float:
    """A number that may be infinite."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(with_e(text))
        except ValueError:
            value = math.nan
    if value != value or "_" in text:
        hint = ": use a decimal point, and no separator of thousands" if "," in text else ""
        raise Malformed(f"{quoted(text)} is not a number{hint}")
    return value


def coefficient(text: str) -> float:
    """A finite number."""
    value = limit(text)
    if math.isinf(value):
        raise Malformed(f"a coefficient must be finite, but is {quoted(text)}")
    return value


def with_e(text: str) -> str:
    """A number with Fortran's exponent letter D replaced."""
    return text.translate(_FORTRAN_EXPONENT)
