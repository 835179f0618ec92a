"""A program as a function of JAX's arrays, in vectors on a CPU or in threads on a GPU."""

import abc
import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Shaped

from tsjax._base.jax.contexts import call_outside_traces
from tsjax._kernel import warp
from tsjax._kernel.program import Leaf, Program
from tsjax._kernel.quiet import Quiet, rehearse, shorten
from tsjax._kernel.source import Buffer, list_buffers, print_kernel

# The most runs in a vector of a CPU.
LANES = 8
# A run has one thread, so only small blocks of them spread a tile over a whole card.
_THREADS = 32
# After so many epochs of all runs, a quiet step is worth compiling. A program of more than so many
# operations takes long to compile, and waits for more.
_EPOCHS_FOR_QUIET, _QUICKLY_COMPILED = 1_500_000, 7000
# From so many on, a call is worth a thread for each core.
_EPOCHS_FOR_CORES = 10_000
# The states that a core keeps for the way back, in numbers of one run. They stay in its cache.
_TAPE = 2**13
# The record of a check: long enough for several stretches.
_RUNS, _EPOCHS = 40, 12


class Kernel(abc.ABC):
    """A program that is compiled and loaded, and has run on a short record. Raises if it cannot."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self.read, self.written = list_buffers(program)

    def __call__(
        self, operands: Sequence[Shaped[Array, "runs ..."]], epochs: int
    ) -> list[Shaped[Array, "runs ..."]]:
        """The results of each run."""
        runs = len(operands[0])

        def shape(leaf: Leaf) -> tuple[int, ...]:
            return runs, *[epochs] * leaf.by_epoch, *leaf.nodes.shape

        def pack(buffer: Buffer) -> Shaped[Array, "runs length numbers"]:
            length = epochs if buffer.by_epoch else 1
            parts = [operands[i].reshape(runs, length, -1) for i in buffer.leaves]
            return jnp.concatenate(parts, axis=2)

        found = self.launch(list(map(pack, self.read)), runs, epochs)
        results = [jnp.zeros(shape(leaf), leaf.dtype) for leaf in self.program.results]
        for buffer, numbers in zip(self.written, found, strict=True):
            ends = np.cumsum([self.program.results[i].nodes.size for i in buffer.leaves])
            for i, part in zip(buffer.leaves, jnp.split(numbers, ends[:-1], axis=2), strict=True):
                results[i] = part.reshape(results[i].shape)
        return results

    @abc.abstractmethod
    def launch(self, given: list[Array], runs: int, epochs: int) -> list[Array]:
        """From the buffers that are read to those that are written."""

    def _tape(self, epochs: int, stretch: int) -> int:
        """The numbers that one run keeps for the way back."""
        slots = 0 if self.program.backward is None else stretch + -(-epochs // stretch)
        return max(slots * len(self.program.forward.state), 1)

    def _make_up_record(self) -> list[np.ndarray]:
        """A short record. In the driver's units all is of order one, and a state starts at 0."""
        rng, buffers = np.random.default_rng(0), []
        for buffer in self.read:
            shape = _shape(buffer, _RUNS, _EPOCHS)
            if buffer.by_epoch:
                values = (
                    rng.random(shape) > 0.05 if buffer.dtype == bool else rng.normal(size=shape)
                )
            else:
                values = rng.uniform(1, 4, shape) * ~np.isin(
                    buffer.nodes, self.program.forward.state
                )
            buffers.append(
                (values if buffer.dtype.kind == "f" else abs(values)).astype(buffer.dtype)
            )
        return buffers

    def _by_node(self, given: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        return {
            number: array[:, :, i] if buffer.by_epoch else array[:, 0, i]
            for buffer, array in zip(self.read, given, strict=True)
            for i, number in enumerate(buffer.nodes)
        }


class InVectors(Kernel):
    """For a CPU, of which it may use so many `cores`. Once it has had enough work, it is compiled
    again with a quiet step to suit that work."""

    def __init__(self, program: Program, cores: int) -> None:
        super().__init__(program)
        self._cores, self._served, self._counting = cores, 0, threading.Lock()
        self._due = _EPOCHS_FOR_QUIET * max(program.size / _QUICKLY_COMPILED, 1) ** 2
        self.code = self._compile(program, [])

    def launch(self, given: list[Array], runs: int, epochs: int) -> list[Array]:
        def call(_: Any, written: Sequence[Any], *read: Any) -> None:
            self._serve(list(map(np.asarray, read)), list(map(np.asarray, written)), epochs)

        shapes = [jax.ShapeDtypeStruct(_shape(b, runs, epochs), b.dtype) for b in self.written]
        return buffer_callback(call, shapes)(*given)

    def _serve(self, read: list[np.ndarray], written: list[np.ndarray], epochs: int) -> None:
        runs = len(written[0])
        with self._counting:
            if self._served < self._due <= self._served + runs * epochs:
                self._quieten(read)
            self._served += runs * epochs
        cores = self._cores if runs * epochs >= _EPOCHS_FOR_CORES else 1
        share = LANES * -(-runs // (LANES * cores))
        first, *rest = ([x[k : k + share] for x in read + written] for k in range(0, runs, share))
        # New threads flush tiny numbers to zero if this one does, as those of XLA do.
        with ThreadPoolExecutor(cores) as pool:
            others = [pool.submit(self._run, self.code, part, epochs) for part in rest]
            self._run(self.code, first, epochs)
            for other in others:
                other.result()

    def _quieten(self, read: list[np.ndarray]) -> None:
        try:
            program = dataclasses.replace(self.program, graph=self.program.graph.copy())
            with np.errstate(all="ignore"):
                usual = rehearse(program, self._by_node(read))
                quiets = [shorten(program.graph, loop, usual) for loop in program.loops]
            self.code = self._compile(program, quiets)
        except Exception as error:
            warp.warn_once("A kernel goes on without its shorter step", error)

    def _compile(self, program: Program, quiets: list[Quiet]) -> Any:
        source = print_kernel(program, quiets, vectors=True)
        code = warp.define(source, self.read + self.written, block=1)
        warp.load(code, ["cpu"])
        blank = [np.empty(_shape(b, _RUNS, _EPOCHS), b.dtype) for b in self.written]
        self._run(code, self._make_up_record() + blank, _EPOCHS)
        return code

    def _run(self, code: Any, buffers: list[np.ndarray], epochs: int) -> None:
        import warp as wp

        fitting = _TAPE // max(len(self.program.forward.state), 1)
        runs, stretch = len(buffers[0]), min(max(fitting, math.isqrt(epochs)), epochs)
        tape = np.empty(LANES * (self._tape(epochs, stretch) + 1), np.int64)
        aligned = tape[-tape.ctypes.data // 8 % LANES :]
        arrays = [
            wp.array(ptr=x.ctypes.data, dtype=wp.dtype_from_numpy(x.dtype), shape=1, device="cpu")
            for x in (*buffers, aligned)
        ]
        wp.launch(code, runs, [runs, epochs, stretch, *arrays], device="cpu", block_dim=1)


class InThreads(Kernel):
    """For a GPU, with a thread for each run. No test can know the card, its driver and Warp
    together, so it is checked on the first of the `devices`. There are none while JAX compiles
    for a card that is not here."""

    def __init__(self, program: Program, devices: Sequence[Any]) -> None:
        super().__init__(program)
        self._block = 1 if devices and devices[0].platform == "cpu" else _THREADS
        source = print_kernel(program, [], vectors=False)
        self.code = warp.define(source, self.read + self.written, self._block)
        if devices:
            with warp.silent_warp() as wp:
                names = {wp.device_from_jax(device).alias for device in devices}
            warp.load(self.code, sorted(names))
            self._check(devices[0])

    def launch(self, given: list[Array], runs: int, epochs: int) -> list[Array]:
        stretch = math.isqrt(epochs)
        shapes = [_shape(buffer, runs, epochs) for buffer in self.written]
        sizes = {b.name: math.prod(shape) for b, shape in zip(self.written, shapes, strict=True)}
        sizes["tape"] = runs * self._tape(epochs, stretch)
        flat = [x.transpose(1, 2, 0).ravel() for x in given]
        # The tape has cells of eight bytes, whatever JAX's precision is.
        with warp.silent_warp() as wp, jax.enable_x64():
            loaded = wp.JaxModulePreloadMode.NONE
            call: Callable[..., Any] = wp.jax_kernel(
                self.code, len(sizes), block_dim=self._block, module_preload_mode=loaded
            )
            *found, _ = call(runs, epochs, stretch, *flat, launch_dims=runs, output_dims=sizes)
        pairs = zip(found, shapes, strict=True)
        return [x.reshape(*shape[1:], runs).transpose(2, 0, 1) for x, shape in pairs]

    def _check(self, device: Any) -> None:
        given = self._make_up_record()
        launch = jax.jit(partial(self.launch, runs=_RUNS, epochs=_EPOCHS))
        found = call_outside_traces(lambda: jax.device_get(launch(jax.device_put(given, device))))
        expected, wrong = (
            self.program.evaluate(self._by_node(given), _EPOCHS),
            np.zeros(_RUNS, bool),
        )
        for buffer, numbers in zip(self.written, found, strict=True):
            right = np.concatenate([expected[i] for i in buffer.leaves], -1).reshape(numbers.shape)
            digits = np.finfo(buffer.dtype).eps ** 0.5 if buffer.dtype.kind == "f" else 0
            size = np.abs(np.where(np.isfinite(right), right, 0)).max(axis=(1, 2), keepdims=True)
            wrong |= ~np.isclose(numbers, right, 0, digits * size, equal_nan=True).all(axis=(1, 2))
        # A decision may fall otherwise on the last digit of a logarithm.
        if wrong.sum() > 1:
            raise RuntimeError(
                f"{wrong.sum()} of {_RUNS} short records come out wrong on this card"
            )


def _shape(buffer: Buffer, runs: int, epochs: int) -> tuple[int, int, int]:
    return runs, epochs if buffer.by_epoch else 1, len(buffer.nodes)
