"""A step of a scan as a traced program, and the step of the scan back that gives its gradient."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import partial_eval
from jax.tree import leaves

from tsjax._base.checks import is_traced
from tsjax._kernel.rewriting import settle_masks


@dataclasses.dataclass(frozen=True, eq=False)
class TracedStep:
    """It takes so many arrays of settings and of state, and then those of a row. It gives the next
    state, and then its results."""

    program: Any
    settings: int
    state: int

    def split(self, operands: Sequence[Any]) -> tuple[list[Any], ...]:
        edges = 0, self.settings, self.settings + self.state, None
        return tuple(list(operands[a:b]) for a, b in itertools.pairwise(edges))

    def take(self, settings: list[Any], state: list[Any], row: list[Any]) -> Any:
        found = jaxpr_as_fun(self.program)(*settings, *state, *row)
        return found[: self.state], found[self.state :]


def trace_step(step: Callable[..., Any], start: Any, row: Any) -> tuple[TracedStep, list[Any], Any]:
    """The step, the traced values that it closes over, and the tree of its state and results."""
    traced, shapes = jax.make_jaxpr(step, return_shape=True)(start, row)
    settings, fixed = eqx.partition(list(traced.consts), is_traced)

    def with_settings(settings: Any, *both: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, eqx.combine(settings, fixed), *leaves(both))

    program = settle_masks(jax.make_jaxpr(with_settings)(settings, start, row))
    flat = TracedStep(program, len(leaves(settings)), len(leaves(start)))
    return flat, leaves(settings), jax.tree.structure(shapes)


class Pullback(NamedTuple):
    """The cotangents of a step's inputs, from its inputs and the cotangents of its outputs."""

    program: Any
    # The places of those outputs and inputs that have one.
    outputs: list[int]
    inputs: list[int]


def trace_pullback(step: TracedStep, given: Sequence[int], moving: Sequence[int]) -> Pullback:
    """For a scan whose outputs at the `given` places have cotangents, and whose `moving` inputs
    want them.

    Only what can reach those has any. As in JAX's own scan, the rest is left out rather than zero:
    zero times an infinite slope would be NaN.
    """
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in step.program.in_avals]

    def floats(avals: Sequence[Any]) -> list[int]:
        return [i for i, x in enumerate(avals) if jnp.issubdtype(x.dtype, jnp.floating)]

    def restrict(operands: Any, inputs: list[int], outputs: list[int]) -> Callable[..., Any]:
        def function(*some: Any) -> list[Any]:
            whole = dict(enumerate(operands)) | dict(zip(inputs, some, strict=True))
            found = jaxpr_as_fun(step.program)(*whole.values())
            return [found[i] for i in outputs]

        return function

    state, targets = step.split(range(len(shapes)))[1], floats(step.program.out_avals)
    sources = [i for i in floats(shapes) if i in moving or i in state]

    def tangents(operands: Any, *changes: Any) -> Any:
        primals = tuple(operands[i] for i in sources)
        return jax.jvp(restrict(operands, sources, targets), primals, changes)[1]

    forward = jax.make_jaxpr(tangents)(shapes, *(shapes[i] for i in sources)).jaxpr
    outputs = sorted(given)
    while True:
        used = partial_eval.dce_jaxpr(forward, [i in outputs for i in targets])[1]
        inputs = list(itertools.compress(sources, used[-len(sources) :]))
        carried = {i - step.settings for i in inputs}.intersection(range(step.state))
        if outputs == (outputs := sorted(carried.union(outputs))):
            break

    def pull(operands: Any, cotangents: list[Any]) -> Any:
        primals = (operands[i] for i in inputs)
        return jax.vjp(restrict(operands, inputs, outputs), *primals)[1](cotangents)

    results = [step.program.out_avals[i] for i in outputs]
    program = jax.make_jaxpr(pull)(
        shapes, [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in results]
    )
    return Pullback(settle_masks(program), outputs, inputs)
