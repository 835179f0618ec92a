"""A pass over the epochs for a batch of runs: whether a kernel pays, and how either runs it."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import partial_eval

from tsjax._base.cores import count_cores
from tsjax._base.jax.compiling import promoting
from tsjax._base.jax.contexts import kernel_limit, on_cpu
from tsjax._kernel import warp
from tsjax._kernel.arithmetic import Unknown
from tsjax._kernel.launch import InThreads, InVectors, Kernel
from tsjax._kernel.passes import Backward, Forward
from tsjax._kernel.program import Program
from tsjax._kernel.rewriting import calls_lapack, unbatch_lapack

# A kernel of so many scalar operations compiles about as soon as the scan, once Warp has started.
# A larger one pays only over many epochs, and beyond the largest it would take a minute.
SMALL_KERNEL, LARGEST_KERNEL = 5000, 30_000
_SOME_EPOCHS, _MANY_EPOCHS = 100_000, 1_000_000
# A kernel repeats for each run what the runs share. On a CPU, so many operations outweigh its gain.
_SHARED = 2000
# Runs that leave a kernel take the scan in groups, each this share of the batch.
_GROUPS = 8
# The cause of each kernel that has failed in this process.
failures: list[str] = []


def limit_for(epochs: int, cpu: bool) -> int:
    """The most operations that a kernel may have, if it is to pay over so many epochs of all runs.
    A GPU would launch a kernel for nearly each operation of the scan, so any work is enough."""
    if kernel_limit.value is not None:
        return kernel_limit.value
    if epochs >= _MANY_EPOCHS:
        return LARGEST_KERNEL
    return SMALL_KERNEL if epochs >= _SOME_EPOCHS or not cpu else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """A call of it is the plain scan."""

    one: Forward | Backward
    epochs: int
    # The contexts in which it was traced.
    on_cpu: bool | None
    limit: int | None
    # The `in_axes` of each `vmap` around it, from the innermost; and the results that are used.
    axes: tuple[tuple[int | None, ...], ...]
    used: tuple[int, ...]

    def __call__(self, *operands: Any) -> list[Any]:
        def run(*operands: Any) -> list[Any]:
            results = self.one(*operands)
            return [results[i] for i in self.used]

        with on_cpu(self.on_cpu):
            program = jax.make_jaxpr(promoting(self.batch(run)))(*operands)
        if self.likely_on_cpu and calls_lapack(self.one.step.program):
            program = unbatch_lapack(program)
        needed, _ = partial_eval.dce_jaxpr(program.jaxpr, [True] * len(self.used), instantiate=True)
        return jax.core.eval_jaxpr(needed, program.consts, *operands)

    @property
    def likely_on_cpu(self) -> bool:
        return jax.default_backend() == "cpu" if self.on_cpu is None else self.on_cpu

    def batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        for in_axes in self.axes:
            function = jax.vmap(function, in_axes)
        return function

    def shape(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return jax.eval_shape(self.batch(lambda *_: jnp.zeros(())), *operands).shape

    def write(self, most: int, cpu: bool) -> Program:
        program = self.one.write(self.used, most)
        own = {i for in_axes in self.axes for i, axis in enumerate(in_axes) if axis is not None}
        if cpu and own and program.backward is None and program.count_shared(own) > _SHARED:
            raise Unknown("gains that the scan works out once for all records")
        return program

    def most(self, operands: Sequence[Any], cpu: bool, cost: int = 1) -> int:
        runs = math.prod(self.shape(operands))
        if jax.export.is_symbolic_dim(runs) or not runs * self.epochs:
            return 0
        return limit_for(cost * runs * self.epochs, cpu) if self.limit is None else self.limit


def attempt(make: Callable[[], Any]) -> Any:
    """`None` for a step that no kernel knows; and, with a warning, for any other failure."""
    try:
        return make()
    except Unknown:
        return None
    except Exception as error:
        failures.append(warp.explain(error))
        warp.warn_once("A kernel failed, so its loop takes the slower scan", error)
        return None


def make_kernel(loop: Batch, operands: Sequence[Any], module: Any) -> Kernel | None:
    """For the `module` that JAX is compiling, if one pays there and works."""
    # An exported program runs where no kernel is, and XLA cannot divide one among devices.
    if module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 1) > 1:
        return None
    card = tuple(module.platforms) == ("cuda",)
    if not card and tuple(module.platforms) != ("cpu",):
        return None
    vectors = not card and loop.on_cpu is not False
    most = loop.most(operands, vectors)

    def make() -> Kernel | None:
        program = loop.write(most, vectors)
        if warp.find_obstacle():
            return None
        if vectors:
            # Under a `shard_map`, the other devices have the other cores.
            sharing = getattr(getattr(module.axis_context, "mesh", None), "local_devices", [None])
            return InVectors(program, max(count_cores() // len(sharing), 1))
        cards = [device for device in jax.local_devices() if device.platform == "gpu"]
        return InThreads(program, cards if card else jax.local_devices(backend="cpu"))

    return attempt(make) if most else None


def run_kernel(loop: Batch, kernel: Kernel, *operands: Any) -> list[Any]:
    batch, program = loop.shape(operands), kernel.program
    runs, aligned = math.prod(batch), loop.batch(lambda *each: each)(*operands)
    flat = [x.reshape(runs, *x.shape[len(batch) :]) for x in aligned]
    zeros = [jnp.zeros((runs, *x.nodes.shape), x.dtype) for x in program.operands[len(flat) :]]
    *results, escaped = kernel(flat + zeros, loop.epochs)
    if program.may_change(program.results[-1]):
        results = _redo(loop, flat, results, escaped)
    return [x.reshape((*batch, *x.shape[1:])) for x in results]


def _redo(loop: Batch, operands: list[Any], results: list[Any], escaped: Any) -> list[Any]:
    """The runs that took a branch which the kernel lacks, by the scan. The others stay."""
    runs, group = len(escaped), dataclasses.replace(loop, axes=((0,) * len(operands),))

    def redo_some(carry: Any) -> Any:
        results, left = carry
        (some,) = jnp.nonzero(left, size=-(-runs // _GROUPS), fill_value=runs)
        # Spare places repeat the first of them, and are dropped.
        found = group(*(x[jnp.where(some < runs, some, some[0])] for x in operands))
        pairs = zip(results, found, strict=True)
        return [x.at[some].set(new, mode="drop") for x, new in pairs], left.at[some].set(False)

    return jax.lax.while_loop(lambda carry: carry[1].any(), redo_some, (results, escaped))[0]
