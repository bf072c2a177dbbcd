"""Loads the C++ kernels. Internal: use them through `robodiff.qp`, `robodiff.mpc` and `robodiff.contact`."""

import functools
import importlib
import os
import re
import warnings
from pathlib import Path
from types import ModuleType

import jax


@functools.cache
def kernels() -> ModuleType:
    """The extension module for this processor. ROBODIFF_KERNELS=baseline forgoes AVX2."""
    try:
        baseline = importlib.import_module("robodiff.native._kernels_baseline")
    except ImportError as error:
        raise ImportError(_remedy(error)) from error
    if baseline.supports_avx2() and os.environ.get("ROBODIFF_KERNELS") != "baseline":
        return importlib.import_module("robodiff.native._kernels_avx2")
    return baseline


def _remedy(error: ImportError) -> str:
    folder = Path(__file__).parent
    # Python prefers the current folder to the installed package.
    if (folder / "CMakeLists.txt").exists():
        return (
            "robodiff was imported from its source folder, and finds no C++ kernels there: "
            f"start Python in another folder, or run `pip install -e {folder.parents[1]}`"
        )
    return f"robodiff's C++ kernels cannot be loaded ({error}): run `pip install .` again in its source folder"


@functools.cache
def register_with_jax() -> bool:
    """Makes the kernels callable as `robodiff_<name>`. If they cannot be, warns once and returns False."""
    try:
        module = kernels()
    except ImportError as error:
        warnings.warn(f"{error}. Using the slower JAX back end.", RuntimeWarning, stacklevel=2)
        return False
    built, running = module.ffi_version(), running_ffi_version()
    # Registering a handler that XLA refuses can take down JAX's whole CPU back end, so compare first.
    if running is None or built[0] != running[0] or built[1] > running[1]:
        warnings.warn(
            f"robodiff's kernels were built for XLA FFI {built}, but this jaxlib has {running}. "
            "Using the slower JAX back end; upgrade jaxlib or reinstall robodiff.",
            RuntimeWarning,
            stacklevel=2,
        )
        return False
    for name, handler in module.ffi_handlers().items():
        jax.ffi.register_ffi_target(f"robodiff_{name}", handler, platform="cpu")
    return True


def running_ffi_version() -> tuple[int, ...] | None:
    """The major and minor FFI version of the installed jaxlib, which states it only in its headers."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    except OSError:
        return None
    numbers = re.findall(r"#define XLA_FFI_API_M(?:AJOR|INOR) (\d+)", header)
    return tuple(map(int, numbers)) if len(numbers) == 2 else None
