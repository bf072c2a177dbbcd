"""Measures time, compile time and memory."""

import ctypes
import functools
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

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


class Compiled:
    """A function that is traced and compiled from scratch for these arguments. Calling it runs it on them."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        arguments = jax.block_until_ready(jax.device_put(arguments))
        jax.clear_caches()
        start = time.perf_counter()
        program = jax.jit(function).lower(*arguments).compile()
        self.seconds = time.perf_counter() - start
        buffers = program.memory_analysis()
        self.buffer_bytes = buffers.temp_size_in_bytes + buffers.output_size_in_bytes
        self._run = functools.partial(program, *arguments)

    def __call__(self) -> Any:
        return self._run()


def peak_bytes(call: Callable[[], object]) -> int | None:
    """How far a call raises the resident memory, or XLA's buffers for it if they are more. None except on Linux.

    XLA does not know what a kernel allocates, and the resident size misses memory that a thread's heap had kept.
    """
    reset, trim = Path("/proc/self/clear_refs"), getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is None or not reset.exists():
        jax.block_until_ready(call())
        return None
    trim(0)
    reset.write_text("5")  # the high-water mark starts again from the present size
    before = _high_water_mark()
    result = jax.block_until_ready(call())
    rise = _high_water_mark() - before
    del result
    return max(rise, call.buffer_bytes if isinstance(call, Compiled) else 0)


class _Heap(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def heap_bytes() -> int:
    """What is allocated by malloc now, by glibc's count. Zero with another C library."""
    count = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if count is None:
        return 0
    count.restype = _Heap
    counts = count().counts
    return counts[4] + counts[7]  # in mapped blocks, and in the arenas


def _high_water_mark() -> int:
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
