"""Maps and sums over a batch, a chunk at a time on each of several devices."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from robodiff._common.arrays import Array

CHUNK = 1024
Devices = Sequence[Any] | None


def batch_map(f: Callable[[Any], Any], xs: Any, *, chunk: int = CHUNK, devices: Devices = None) -> Any:
    """What `jax.vmap(f)(xs)` gives, in working memory that does not grow with the batch, also for a gradient.

    Args:
        f: a JAX function of one member of the batch.
        xs: a pytree of arrays with the same leading size, which need not divide evenly.
        chunk: the most members that a device works on at once.
        devices: those that share the batch, such as `jax.devices()`. If they belong to several processes, each must
            make the same call with the same data, and each gets the whole result. None leaves the work where it is.
    """
    xs = jax.tree.map(jnp.asarray, xs)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(xs)}
    if len(sizes) != 1 or () in sizes:
        raise ValueError(f"xs must hold arrays with one leading size, but has shapes {jax.tree.map(jnp.shape, xs)}")
    ((count,),) = sizes
    layout = _layout(count, chunk, devices)
    if not count:
        return jax.vmap(f)(xs)

    def run(block: Any) -> Any:
        if layout[1] == 1:
            return jax.vmap(f)(jax.tree.map(lambda leaf: leaf[0], block))
        results = lax.map(jax.checkpoint(jax.vmap(f), prevent_cse=False), block)
        return jax.tree.map(_merge_leading, results)

    def arrange(leaf: Array) -> Array:
        # The last member fills the spare places, because f may not be defined at zero.
        spare = jnp.broadcast_to(leaf[-1], (np.prod(layout) - count, *leaf.shape[1:]))
        return jnp.concatenate([leaf, spare]).reshape(*layout, *leaf.shape[1:])

    return _spread(run, jax.tree.map(arrange, xs), lambda leaf: _merge_leading(leaf)[:count], devices)


def batch_sum(f: Callable[[jax.Array], Any], count: int, *, chunk: int = CHUNK, devices: Devices = None) -> Any:
    """The sum of the pytrees f(0), ..., f(count - 1), which are never all held at once, even for a gradient.

    f gets a traced integer, from which `jax.random.fold_in` makes a key that does not depend on how the batch is
    split. `chunk` and `devices` are as for `batch_map`.
    """
    check_count("count", count)
    parts, chunks, width = _layout(count, chunk, devices)

    def chunk_sum(start: Array) -> Any:
        indices = start + jnp.arange(width, dtype=start.dtype)

        def term(index: Array) -> Any:
            result = f(jnp.minimum(index, count - 1))
            return jax.tree.map(lambda leaf: jnp.where(index < count, leaf, jnp.zeros_like(leaf)), result)

        return jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(term)(indices))

    def run(starts: Array) -> Any:
        if chunks == 1:
            return chunk_sum(starts[0])
        # Under jit, finding the shapes and running the loop share one trace of f.
        traced_once = jax.jit(jax.checkpoint(chunk_sum, prevent_cse=False))
        zeros = jax.tree.map(jnp.zeros_like, traced_once.eval_shape(starts[0]))
        return lax.scan(lambda total, start: (jax.tree.map(jnp.add, total, traced_once(start)), None), zeros, starts)[0]

    starts = width * jnp.arange(parts * chunks).reshape(parts, chunks)
    return _spread(run, starts, lambda leaf: leaf.sum(0), devices)


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer that is not traced, but is {value!r}")


def check_split(chunk: int, devices: Devices) -> None:
    check_count("chunk", chunk)
    if devices is None:
        return
    listed = isinstance(devices, Sequence | np.ndarray) and all(isinstance(device, jax.Device) for device in devices)
    if not listed or not 0 < len(devices) == len(set(devices)):
        raise ValueError(f"devices must be None or a list of different devices like jax.devices(), but is {devices!r}")


def _layout(count: int, chunk: int, devices: Devices) -> tuple[int, int, int]:
    """The numbers of devices, of chunks on each and of members in a chunk, with as few spare places as may be."""
    check_split(chunk, devices)
    parts = 1 if devices is None else len(devices)
    chunks = max(1, -(-count // (parts * chunk)))
    return parts, chunks, -(-count // (parts * chunks))


def _merge_leading(array: Array) -> Array:
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def _spread(run: Callable[[Any], Any], blocks: Any, combine: Callable[[Array], Array], devices: Devices) -> Any:
    """Gives each device one block along the leading axis, and combines each leaf of their stacked results."""

    def on_device(blocks: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], run(jax.tree.map(lambda leaf: leaf[0], blocks)))

    if devices is None:
        return jax.tree.map(combine, on_device(blocks))
    mesh, split = Mesh(np.array(devices), ("batch",)), PartitionSpec("batch")
    # XLA cannot partition a call to a C++ kernel by itself, and would run the whole batch on every device. Checking
    # which values vary by device would refuse any loop in f that starts from a constant.
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.jit(lambda blocks: jax.tree.map(combine, sharded(blocks)), out_shardings=everywhere)(blocks)
