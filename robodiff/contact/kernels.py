"""A rollout as a JAX primitive: the kernels on a CPU, and the JAX back end elsewhere and for higher orders.

The primitive has three modes: the values, their tangents, and the transpose of those. All its operands have the same
number of leading batch axes, of extent one where the batch shares them. So the kernel sees which tangents belong to one
rollout, as under jacfwd, and linearizes each step once for all of them.
"""

import dataclasses
import enum
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, Var
from jax.interpreters import ad, batching, mlir, partial_eval

from robodiff._common.arrays import Array
from robodiff.contact import reference
from robodiff.contact.geometry import listed_contacts
from robodiff.contact.layout import layout_of
from robodiff.contact.models import Stepper
from robodiff.contact.parameters import FIELDS, Packing, Parameters
from robodiff.contact.results import Forces, Path

# The values are qpos, qvel, memory, status, geoms, position, distance and force. These have derivatives.
_MOTION, _FORCES = (0, 1), (5, 6, 7)
_DIFFERENTIABLE = _MOTION + _FORCES
_WORDS_PER_IMPULSE = 5


class _Mode(enum.IntEnum):
    VALUES = 0
    TANGENTS = 1
    ADJOINTS = 2


class Report(enum.IntEnum):
    """Which contacts are listed: those that carry most, and then the nearest of those within reach, or of all."""

    NOTHING = 0
    WITHIN_REACH = 1
    NEAREST = 2


@dataclasses.dataclass(frozen=True)
class _Call:
    """The operands are the inputs: the packed leaves, the others, and then dt, kappa, qpos, qvel and the controls.

    For a derivative they go on with the path's qpos and qvel, its memory, and the linear operands.
    """

    packing: Packing
    stepper: Stepper
    report: Report
    smooths: bool  # whether kappa may be above zero
    checkpoint: bool
    x64: bool
    mode: _Mode = _Mode.VALUES
    axes: int = 0
    remembers: bool = False  # whether the values include each step's impulses, from which a derivative starts
    varying: tuple[int, ...] = ()  # the inputs that have tangents
    outputs: tuple[int, ...] = ()  # and the values

    @property
    def inputs(self) -> int:
        return len(self.packing.apart) + 6

    @property
    def primals(self) -> int:
        return self.inputs + 3

    def field_bits(self, inputs: Iterable[int]) -> np.uint64:
        """The bit set of the kernel's fields that these inputs are."""
        fields = (*self.packing.apart, *range(len(FIELDS), len(FIELDS) + 5))
        return np.uint64(sum(1 << fields[index - 1] for index in inputs))


def roll_out(
    stepper: Stepper,
    checkpoint: bool,
    report: Report,
    parameters: Parameters,
    qpos: Array,
    qvel: Array,
    controls: Array,
    dt: Array,
    kappa: Array | None,
) -> Path:
    """All arrays must have one floating type. The activations follow qvel, and the outside inputs the controls."""
    call = _Call(parameters.packing, stepper, report, kappa is not None, checkpoint, jax.enable_x64.value)
    kappa = jnp.zeros_like(dt) if kappa is None else kappa
    inputs = parameters.packed, *parameters.apart, dt, kappa, qpos, qvel, controls
    qpos, qvel, _, status, *forces = _primitive.bind(*inputs, call=call)
    return Path(qpos, qvel, status, Forces(*forces))


def _value_shapes(call: _Call, steps: int, dtype: Any) -> list[jax.ShapeDtypeStruct]:
    structure = call.packing.structure
    count = listed_contacts(structure, call.stepper.max_contacts) * (call.report != Report.NOTHING)
    impulses = 2 * structure.nv + 8 + 6 * len(structure.mechanism.equalities) + 3 * len(structure.tendon_names)
    words = (1 + _WORDS_PER_IMPULSE * impulses) * call.remembers
    shapes = (structure.nq,), (structure.nv + structure.na,), (words,), (), (count, 2), (count, 3), (count,), (count, 3)
    return [
        jax.ShapeDtypeStruct((steps, *shape), dtype if index in _DIFFERENTIABLE else np.int32)
        for index, shape in enumerate(shapes)
    ]


def _batch_of(call: _Call, operands: Sequence[Array]) -> tuple[int, ...]:
    return np.broadcast_shapes(*(operand.shape[: call.axes] for operand in operands))


def _in_kernel(*operands: Array, call: _Call) -> Sequence[Array]:
    controls = operands[call.inputs - 1]
    shapes = _value_shapes(call, controls.shape[call.axes], controls.dtype)
    if call.mode == _Mode.TANGENTS:
        shapes = [shapes[index] for index in call.outputs]
    elif call.mode == _Mode.ADJOINTS:
        shapes = [jax.ShapeDtypeStruct(operands[index].shape[call.axes :], controls.dtype) for index in call.varying]
    results = [jax.ShapeDtypeStruct(_batch_of(call, operands) + own.shape, own.dtype) for own in shapes]
    layout = layout_of(call.packing.structure, call.stepper, call.packing.outside)
    lists_forces = call.mode == _Mode.VALUES or set(call.outputs) & set(_FORCES)
    return jax.ffi.ffi_call("robodiff_rollout", results)(
        layout.reshape((1,) * call.axes + layout.shape),
        *operands,
        mode=np.int32(call.mode),
        axes=np.int32(call.axes),
        sizes=np.array(call.packing.sizes, np.int32),
        apart=call.field_bits(range(1, call.inputs)),
        varying=call.field_bits(call.varying),
        outputs=np.uint32(sum(1 << _DIFFERENTIABLE.index(index) for index in call.outputs)),
        report=np.int32(call.report if lists_forces else Report.NOTHING),
    )


def _in_jax(*operands: Array, call: _Call) -> list[Array]:
    def values(*inputs: Array) -> list[Array]:
        packed, *apart, dt, kappa, qpos, qvel, controls = inputs
        scene = Parameters(call.packing, packed, apart).scene()
        path = reference.roll_out(
            call.stepper,
            call.checkpoint,
            call.packing.outside,
            scene,
            qpos,
            qvel,
            controls,
            dt,
            kappa if call.smooths else None,
        )
        found = [path.qpos, path.qvel, None, path.status, *path.forces]
        shapes = _value_shapes(call, len(controls), qpos.dtype)
        return [
            array if array is not None and array.shape == own.shape else jnp.zeros(own.shape, own.dtype)
            for array, own in zip(found, shapes, strict=True)
        ]

    def single(*operands: Array) -> list[Array]:
        if call.mode == _Mode.VALUES:
            return values(*operands)
        function, point = _of_some(values, operands[: call.inputs], call.varying)

        def chosen(*point: Array) -> list[Array]:
            results = function(*point)
            return [results[index] for index in call.outputs]

        if call.mode == _Mode.TANGENTS:
            return jax.jvp(chosen, point, operands[call.primals :])[1]
        return list(jax.vjp(chosen, *point)[1](list(operands[call.primals :])))

    def over_batch(axes: int, *operands: Array) -> list[Array]:
        if not axes:
            return single(*operands)
        (extent,) = np.broadcast_shapes(*(operand.shape[:1] for operand in operands))
        mapped = [0 if len(operand) == extent else None for operand in operands]
        squeezed = (operand[0] if axis is None else operand for operand, axis in zip(operands, mapped, strict=True))
        return jax.vmap(functools.partial(over_batch, axes - 1), mapped)(*squeezed)

    # By the time of lowering, the caller may have left the mode that it was traced in.
    with jax.enable_x64(call.x64):
        return over_batch(call.axes, *operands)


def _of_some(function: Callable[..., Any], arguments: Sequence[Array], which: Sequence[int]) -> tuple[Any, tuple]:
    """The function of some of its arguments alone, and their values."""

    def partial(*chosen: Array) -> Any:
        given = dict(zip(which, chosen, strict=True))
        return function(*(given.get(index, argument) for index, argument in enumerate(arguments)))

    return partial, tuple(arguments[index] for index in which)


def _whole_batch(call: _Call, batch: tuple[int, ...], array: Array) -> Array:
    return jnp.broadcast_to(array, batch + array.shape[call.axes :])


def _jvp(primals: Sequence[Array], tangents: Sequence[Array], *, call: _Call) -> tuple[list[Array], list[Array]]:
    # The path only spares a derivative some work, and kappa changes no value unless it smooths the motion.
    is_first = call.mode == _Mode.VALUES
    ignored = {0, *range(call.inputs, call.primals), *[call.inputs - 4] * (is_first and not call.stepper.smooth_motion)}
    varying = tuple(k for k, tangent in enumerate(tangents) if type(tangent) is not ad.Zero and k not in ignored)
    remembering = dataclasses.replace(call, remembers=call.remembers or is_first)
    results = _primitive.bind(*primals, call=remembering)
    path = results[:3]
    if remembering != call:
        results[2] = results[2][..., :0]
    changes = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    if varying and not is_first:
        function, point = _of_some(functools.partial(_in_jax, call=call), primals, varying)
        changes = jax.jvp(function, point, tuple(tangents[index] for index in varying))[1]
    elif varying:
        linear = [_whole_batch(call, _batch_of(call, primals), tangents[index]) for index in varying]
        # In two calls, so that the forces cost nothing unless they are used.
        for outputs in (_MOTION, _FORCES) if results[-1].size else (_MOTION,):
            own = dataclasses.replace(call, mode=_Mode.TANGENTS, varying=varying, outputs=outputs)
            for index, change in zip(outputs, _primitive.bind(*primals, *path, *linear, call=own), strict=True):
                changes[index] = change
    return results, changes


def _transpose(cotangents: Sequence[Array], *operands: Array, call: _Call) -> list[Array | None]:
    given = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    if not given:
        return [None] * len(operands)
    if call.mode == _Mode.TANGENTS:
        own = dataclasses.replace(call, mode=_Mode.ADJOINTS, outputs=tuple(call.outputs[k] for k in given))
    else:
        own = dataclasses.replace(call, mode=_Mode.TANGENTS, varying=tuple(call.varying[k] for k in given))
    results = _primitive.bind(*operands[: call.primals], *(cotangents[k] for k in given), call=own)
    return [None] * call.primals + [
        result if ad.is_undefined_primal(operand) else None
        for operand, result in zip(operands[call.primals :], results, strict=True)
    ]


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple[list[Array], list[int]]:
    call = dataclasses.replace(call, axes=call.axes + 1)
    moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(operands, axes, strict=True)]
    controls = moved[call.inputs - 1]
    if (
        call.mode == _Mode.TANGENTS
        and controls.shape[call.axes] == 1
        and not any(a is not None for a in axes[: call.primals])
    ):
        # The Jacobian of one step finds the solution itself, so that the values need no call of their own.
        moved[call.inputs : call.primals] = [
            np.zeros((*own.shape[:-1], 0), own.dtype) for own in moved[call.inputs : call.primals]
        ]
    # The linear operands have the whole batch, and the path all that the inputs have.
    for first, end in ((call.inputs, call.primals), (call.primals, len(moved))):
        moved[first:end] = [_whole_batch(call, _batch_of(call, moved[:end]), array) for array in moved[first:end]]
    results = _primitive.bind(*moved, call=call)
    return results, [0] * len(results)


def _drop_unused(used: list[bool], *more: Any) -> tuple[list[bool], Any]:
    """Spares the kernel the listing of contacts that nothing reads."""
    equation = more[-1]  # newer versions of JAX pass the live inputs before it
    call = equation.params["call"]
    if any(used) and call.mode == _Mode.VALUES and not any(used[4:]):
        quiet = dataclasses.replace(call, report=Report.NOTHING)
        avals = _abstract(*(var.aval for var in equation.invars), call=quiet)
        unused = [Var(aval) for aval in avals[4:]]
        equation = equation.replace(params={"call": quiet}, outvars=[*equation.outvars[:4], *unused])
    return [any(used)] * len(equation.invars), equation if any(used) else None


@functools.lru_cache(maxsize=256)
def _abstract(*types: Any, call: _Call) -> list[Any]:
    return jax.jit(functools.partial(_in_kernel, call=call)).trace(*types).jaxpr.out_avals


def _elsewhere(*operands: Array, call: _Call) -> Sequence[Array]:
    return (_in_kernel if call.stepper.backend == "native" else _in_jax)(*operands, call=call)


@functools.partial(jax.jit, static_argnames="call")
def _evaluate(*operands: Array, call: _Call) -> list[Array]:
    return _primitive.bind(*operands, call=call)


def _eagerly(*operands: Array, call: _Call) -> list[Array]:
    with jax.disable_jit(False):
        return _evaluate(*operands, call=call)


_primitive = Primitive("contact_rollout")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(_abstract)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
partial_eval.dce_rules[_primitive] = _drop_unused
mlir.register_lowering(_primitive, mlir.lower_fun(_in_kernel), platform="cpu")
mlir.register_lowering(_primitive, mlir.lower_fun(_elsewhere))
