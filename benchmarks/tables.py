"""Markdown tables: a section prints them, and those with a name replace their namesakes in a page."""

import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import jax

_NAMED = re.compile(r"^<!-- table (\w+) -->\n((?:(?!<!--).*\n)*)<!-- end -->$", re.MULTILINE)


def print_setting(*packages: str) -> None:
    """The machine and the versions, which go under each of its tables in the page."""
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor, device = model[1] if model else platform.machine(), jax.devices()[0]
    accelerator = "" if device.platform == "cpu" else f", and {device.device_kind} for jitted code alone"
    print(f"On {os.cpu_count()} cores of {processor}{accelerator}, with {versions}.", flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], name: str | None = None) -> None:
    """Prints a row as soon as it is measured. A table that an error cuts short has no end mark, and is not kept."""
    print(f"\n<!-- table {name} -->" if name else "")
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)
    if name:
        print("<!-- end -->", flush=True)


def cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if value < 999.5 else f"{value:.0f}"


def with_tables(page: str, printed: str) -> str:
    """The page, with each named table that a section printed in the place of the old one."""
    tables = dict(_NAMED.findall(printed))
    if unplaced := tables.keys() - dict(_NAMED.findall(page)).keys():
        raise ValueError(f"the page has no marks for the tables {sorted(unplaced)}")
    setting = "".join(re.findall(r"^On .* cores.*$", printed, re.MULTILINE))

    def replace(old: re.Match[str]) -> str:
        return f"<!-- table {old[1]} -->\n{tables[old[1]]}\n{setting}\n<!-- end -->" if old[1] in tables else old[0]

    return _NAMED.sub(replace, page)


def read_rows(page: str) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row of the page's named tables: the table's name, and the cells by their headings."""
    for name, text in _NAMED.findall(page):
        lines = [[part.strip() for part in line.split("|")[1:-1]] for line in text.splitlines() if line[:1] == "|"]
        for row in lines[2:]:
            yield name, dict(zip(lines[0], row, strict=True))
