"""The grammar of MPS: its sections, and the lines of each."""

import math
from collections.abc import Callable, Iterable

from robodiff.qp.files import refusals
from robodiff.qp.files.fields import IsName, coefficient, limit, without_comment
from robodiff.qp.files.model import Model
from robodiff.qp.files.refusals import Malformed, TooLarge, quoted

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_AFTER_COLUMNS = ("RHS", "RANGES", "BOUNDS", *_QUADRATIC, "ENDATA")
_SECTIONS = ("NAME", "OBJSENSE", "OBJNAME", "ROWS", "COLUMNS", *_AFTER_COLUMNS)
_WITH_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QSECTION")
_SPELLINGS = {"OBJSENS": "OBJSENSE", "QUADS": "QUADOBJ", "HESSIAN": "QUADOBJ", "QUADRATIC": "QUADOBJ"}
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cone constraints",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    **dict.fromkeys(("SOS", "SETS"), "special ordered sets"),
    **dict.fromkeys(("VARIABLES", "GROUPS", "CONSTANTS", "ELEMENT", "GROUP"), "SIF files other than plain QPS"),
}
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_DISCRETE_BOUNDS = {"BV": "binary", "LI": "integer", "UI": "integer", "SC": "semi-continuous", "SI": "semi-integer"}
_MORE_AFTER_END = "there is more after ENDATA: move it up, remove it, or begin its lines with *"
_KEYWORDS = {*_SECTIONS, *_SPELLINGS, *_UNSUPPORTED}
# What follows NAME and OBJNAME is free text, or a name that is not yet declared.
_MAY_HAVE_COMMENT = {*_KEYWORDS, *_SENSES} - {"NAME", "OBJNAME"}


class Parser:
    """One pass over a file, with one way of splitting its lines. `line` tells how far it has come."""

    def __init__(self, split: Callable[[str, IsName], list[str]], is_sif: bool) -> None:
        self.line = 1
        self._split, self._is_sif = split, is_sif
        self._model = Model()
        self._section = ""
        self._seen: set[str] = set()
        self._awaits_value = False  # OBJSENSE and OBJNAME have theirs on the same line or the next
        self._objective_name: tuple[str, int] | None = None
        self._first_set = self._set = ""
        self._has_set = False
        self._bounds_given: dict[str, set[int]] = {kind: set() for kind in ("LO", "UP", "FX", "FR", "MI", "PL")}
        self._bound_lines: dict[int, int] = {}

    def parse(self, lines: Iterable[tuple[int, str]]) -> Model:
        handlers = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._name_objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._rhs,
            "RANGES": self._range,
            "BOUNDS": self._bound,
            **dict.fromkeys(_QUADRATIC, self._quadratic),
        }
        for self.line, text in lines:
            words = text.split()
            if words[0].upper() in _MAY_HAVE_COMMENT:
                bare = without_comment(text, self._is_name, text.index(words[0]) + 1)
                # A longer line is data, such as a set named RHS, whose comment is for the splitter to find.
                if self._awaits_value or self._is_header(bare, bare.split()):
                    text, words = bare, bare.split()
            if "ENDATA" in self._seen and self._section not in _QUADRATIC:
                self._append(text, words)
            elif self._is_header(text, words):
                self._begin(words[0].upper(), text.lstrip()[len(words[0]) :].strip())
            elif self._awaits_value:
                handlers[self._section]([text.strip()])
            elif self._section in handlers:
                handlers[self._section](self._split(text, self._is_name))
            else:
                raise Malformed(f"expected an MPS section such as NAME or ROWS, but found {quoted(text.strip())}")
        if self._section != "ENDATA":
            raise Malformed("the file ends without ENDATA: it may be cut short" if self._seen else "the file is empty")
        self._complete_bounds()
        return self._model

    def _append(self, text: str, words: list[str]) -> None:
        """A line after ENDATA. A linear program may be followed by its quadratic part, under a NAME of its own."""
        section = _SPELLINGS.get(words[0].upper(), words[0].upper())
        if self._model.quadratic_section or section not in ("NAME", *_QUADRATIC):
            raise Malformed(_MORE_AFTER_END)
        if section == "NAME":
            self._section = section
        else:
            self._begin(words[0].upper(), text.lstrip()[len(words[0]) :].strip())

    def _complete_bounds(self) -> None:
        """The cases in which a lone bound changes the default of the other side. SIF has two more than MPS."""
        model = self._model
        for column, line in self._bound_lines.items():
            lower, upper = model.lower.get(column), model.upper.get(column)
            if lower is None and upper is not None and upper < 0:
                model.lower[column] = -math.inf
                note = "a variable with a negative upper bound and no lower bound is taken as unbounded below"
            elif self._is_sif and lower is None and upper == 0:
                model.lower[column] = -math.inf
                note = "in a .sif file, UP 0 with no lower bound leaves a variable unbounded below; FX 0 would fix it"
            elif self._is_sif and upper is None and column in self._bounds_given["MI"]:
                model.upper[column] = 0.0
                note = "in a .sif file, MI with no upper bound makes that bound 0; FR would free the variable"
            else:
                continue
            model.notes.setdefault(note, line)

    def _is_header(self, text: str, words: list[str]) -> bool:
        """Free form lets data start in the first column, and a set is often named RHS, so the words decide too."""
        is_indented = text[0].isspace()
        if is_indented and len(words) > 2 and self._seen:
            return False
        keyword = words[0].upper()
        if keyword not in _KEYWORDS:
            return len(words) == 1 and not is_indented and not self._awaits_value
        if keyword == "NAME" and not self._seen:
            return True
        if keyword in ("CSECTION", "ELEMENT", "GROUP"):
            return not is_indented
        return len(words) == 1 or (len(words) == 2 and (not is_indented or keyword in _WITH_ARGUMENT))

    def _begin(self, keyword: str, argument: str) -> None:
        section = _SPELLINGS.get(keyword, keyword)
        model = self._model
        if self._awaits_value:
            raise Malformed(f"{self._section} has no value")
        if section in _UNSUPPORTED:
            raise Malformed(f"{_UNSUPPORTED[section]} are not supported, and this is a {section} section")
        if section not in _SECTIONS:
            raise Malformed(f"{quoted(keyword)} is not a section; the sections are {', '.join(_SECTIONS)}")
        if section == "QSECTION" and argument and self._row_index(argument) != model.objective:
            raise Malformed(f"quadratic constraints are not supported, and {quoted(argument)} is not the objective")
        if "ENDATA" in self._seen and section not in ("ENDATA", *_QUADRATIC):
            raise Malformed(_MORE_AFTER_END)
        if section in self._seen - {"ENDATA"} or (section in _QUADRATIC and model.quadratic_section):
            raise Malformed(f"{section} repeats an earlier section")
        if argument and section not in _WITH_ARGUMENT:
            raise Malformed(f"{section} must stand alone on its line, but is followed by {quoted(argument)}")
        if section == "COLUMNS" and "ROWS" not in self._seen:
            raise Malformed("ROWS must come before COLUMNS")
        if section == "OBJNAME" and "COLUMNS" in self._seen:
            raise Malformed("OBJNAME must come before COLUMNS")
        if section in _AFTER_COLUMNS and not model.columns:
            raise Malformed(f"COLUMNS, with at least one variable, must come before {section}")

        self._section, self._has_set = section, False
        self._seen.add(section)
        self._awaits_value = section in ("OBJSENSE", "OBJNAME")
        if section == "NAME":
            model.name = argument
        elif section == "COLUMNS":
            self._choose_objective()
        elif section in _QUADRATIC:
            model.quadratic_section = section
        elif argument and self._awaits_value:
            (self._sense if section == "OBJSENSE" else self._name_objective)([argument])

    def _sense(self, fields: list[str]) -> None:
        if not self._awaits_value or fields[0].upper() not in _SENSES:
            raise Malformed(f"OBJSENSE takes one word, MIN or MAX, but found {quoted(' '.join(fields))}")
        self._model.maximize, self._awaits_value = _SENSES[fields[0].upper()], False

    def _name_objective(self, fields: list[str]) -> None:
        if not self._awaits_value:
            raise Malformed("OBJNAME takes one name")
        self._objective_name, self._awaits_value = (fields[0], self.line), False

    def _choose_objective(self) -> None:
        model = self._model
        if self._objective_name is not None:
            name, line = self._objective_name
            model.objective = model.rows.get(name)
            if model.objective is None or model.kinds[model.objective] != "N":
                raise Malformed(f"OBJNAME names {quoted(name)}, which is not a row of type N", line)
        elif "N" in model.kinds:
            model.objective = model.kinds.index("N")

    def _row(self, fields: list[str]) -> None:
        self._expect(fields, (2,), "a type and a name")
        model, kind, name = self._model, fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise Malformed(f"a row's type must be N, E, L or G, but is {quoted(fields[0])}")
        if name in model.rows:
            raise Malformed(f"row {quoted(name)} is declared twice")
        if len(model.rows) >= refusals.MOST_ROWS:
            raise TooLarge("rows", refusals.MOST_ROWS)
        model.rows[name] = len(model.rows)
        model.kinds.append(kind)

    def _column(self, fields: list[str]) -> None:
        model = self._model
        if len(fields) > 1 and fields[1] not in model.rows and fields[1].upper().strip("'\"") == "MARKER":
            kind = "integer variables" if "INT" in fields[-1].upper() else "marked sets of variables"
            raise Malformed(f"{kind} are not supported, and this MARKER line declares some")
        self._expect(fields, (3, 5), "a column, and one or two pairs of a row and a number")
        column = model.columns.setdefault(fields[0], len(model.columns))
        if column >= refusals.MOST_COLUMNS:
            raise TooLarge("columns", refusals.MOST_COLUMNS)
        for at in range(1, len(fields), 2):
            model.linear.add(self._row_index(fields[at]), column, coefficient(fields[at + 1]), self.line)

    def _rhs(self, fields: list[str]) -> None:
        model = self._model
        for name, row, text in self._row_values(fields):
            if row in model.rhs:
                raise Malformed(f"row {quoted(name)} has two right-hand sides")
            model.rhs[row] = coefficient(text) if row == model.objective or model.kinds[row] == "E" else limit(text)

    def _range(self, fields: list[str]) -> None:
        for name, row, text in self._row_values(fields):
            if row in self._model.ranges:
                raise Malformed(f"row {quoted(name)} has two ranges")
            self._model.ranges[row] = text, self.line

    def _row_values(self, fields: list[str]) -> list[tuple[str, int, str]]:
        """The rows and numbers of a line of RHS or RANGES; none if its set is not the one in use."""
        self._expect(fields, (2, 3, 4, 5), "the name of a set, and one or two pairs of a row and a number")
        named = len(fields) % 2
        if not named and fields[0] not in self._model.rows and fields[-1] in self._model.rows:
            raise Malformed(f"row {quoted(fields[-1])} has no number after it")
        values = []
        for name, text in zip(fields[named::2], fields[named + 1 :: 2], strict=True):
            values.append((name, self._row_index(name), text))
            limit(text)
        return values if self._is_in_use(fields[0] if named else None) else []

    def _bound(self, fields: list[str]) -> None:
        model, kind, rest = self._model, fields[0].upper(), fields[1:]
        if kind in _DISCRETE_BOUNDS:
            raise Malformed(
                f"{kind} makes a variable {_DISCRETE_BOUNDS[kind]}; "
                "integer and other discrete variables are not supported"
            )
        if kind not in self._bounds_given:
            raise Malformed(f"a bound's type must be LO, UP, FX, FR, MI or PL, but is {quoted(fields[0])}")
        needs_value = kind in ("LO", "UP", "FX")
        self._expect(fields, (3, 4) if needs_value else (2, 3, 4), "a type, the name of a set, a column and a number")
        if needs_value and len(rest) == 2 and rest[0] not in model.columns and rest[1] in model.columns:
            raise Malformed(f"the {kind} bound of {quoted(rest[1])} has no number")
        # Some writers put a number after FR, MI and PL too.
        has_value = needs_value or len(rest) == 3 or (len(rest) == 2 and self._is_column_and_number(rest))
        value = limit(rest.pop()) if has_value else math.nan
        column = self._column_index(rest[-1])
        if not self._is_in_use(rest[0] if len(rest) == 2 else None):
            return
        earlier = (model.lower if kind == "LO" else model.upper).get(column)
        if needs_value and column in self._bounds_given[kind] and value != earlier:
            raise Malformed(f"column {quoted(rest[-1])} has two different {kind} bounds")
        self._bounds_given[kind].add(column)
        self._bound_lines[column] = self.line
        if kind in ("LO", "FX", "MI", "FR"):
            model.lower[column] = value if needs_value else -math.inf
        if kind in ("UP", "FX", "PL", "FR"):
            model.upper[column] = value if needs_value else math.inf

    def _is_column_and_number(self, pair: list[str]) -> bool:
        return pair[0] in self._model.columns and pair[1] not in self._model.columns

    def _quadratic(self, fields: list[str]) -> None:
        self._expect(fields, (3, 5), "a column, and one or two pairs of a column and a number")
        first = self._column_index(fields[0])
        for at in range(1, len(fields), 2):
            self._model.quadratic.add(first, self._column_index(fields[at]), coefficient(fields[at + 1]), self.line)

    def _is_in_use(self, name: str | None) -> bool:
        """Whether a line belongs to its section's first set. A line that names none goes on with the one before."""
        if not self._has_set:
            self._first_set = self._set = name or ""
            self._has_set = True
        self._set = name or self._set
        if self._set != self._first_set:
            note = f"{self._section} has several sets, and only the first, {quoted(self._first_set)}, is used"
            self._model.notes.setdefault(note, self.line)
        return self._set == self._first_set

    def _expect(self, fields: list[str], counts: tuple[int, ...], content: str) -> None:
        if len(fields) not in counts:
            raise Malformed(f"a line of {self._section} holds {content}, but this one is {quoted(' '.join(fields))}")

    def _is_name(self, word: str) -> bool:
        return word in self._model.rows or word in self._model.columns

    def _row_index(self, name: str) -> int:
        try:
            return self._model.rows[name]
        except KeyError:
            raise Malformed(f"row {quoted(name)} is not declared in ROWS") from None

    def _column_index(self, name: str) -> int:
        try:
            return self._model.columns[name]
        except KeyError:
            raise Malformed(f"column {quoted(name)} is not declared in COLUMNS") from None
