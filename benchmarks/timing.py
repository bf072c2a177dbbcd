"""Timing and reporting that the benchmarks share."""

import importlib.metadata
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence

import jax


def best_times(calls: Sequence[Callable[[], object]], rounds: int = 5, seconds: float = 0.15) -> list[float]:
    """Each call's best time in seconds. The calls take turns, so that a busy spell does not fall on one alone."""
    best = [float("inf")] * len(calls)
    for _ in range(rounds):
        for index, call in enumerate(calls):
            turn_ends = time.perf_counter() + seconds
            while (start := time.perf_counter()) < turn_ends:
                jax.block_until_ready(call())
                best[index] = min(best[index], time.perf_counter() - start)
    return best


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints Markdown, a row as soon as it is measured."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(_cell, row)) + " |", flush=True)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def print_setting(*packages: str) -> None:
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", *packages))
    device = jax.devices()[0]
    print(f"{platform.machine()}, {os.cpu_count()} cores; jitted code runs on {device.device_kind}; {versions}")
    if device.platform != "cpu":
        print("Workspaces, controllers and peers that are not written in JAX still run on the CPU.")
