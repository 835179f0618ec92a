"""What a scale is measured on: records, or the spectra that they would have."""

import math
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsjax._base.errors import InputError
from tsjax._base.jax.contexts import on_cpu
from tsjax._kernel.batches import limit_for
from tsjax.engine import AbstractAlgorithm, Row
from tsjax.study import Expectation, Trial, not_linear

# The share of a record in which a filter settles.
_SETTLING = 0.25
# A tuning runs through its records about so often, at the least.
_EVALUATIONS = 10


class Runs(eqx.Module):
    """Records, perhaps a batch for each judge. The scale runs through all of each.

    Attributes:
        start: it is measured from this epoch on.
        blocks: how many stretches of that serve as samples, where there is one record alone.
    """

    rows: Row
    start: int = eqx.field(static=True)
    blocks: int = eqx.field(static=True, default=1)

    def limit_kernel(self, setup: Trial) -> int:
        """The most operations of the kernel that serves a descent on these runs; 0 if none does."""
        *runs, epochs, _ = self.rows.change.shape
        cpu = jax.default_backend() == "cpu" if on_cpu.value is None else on_cpu.value
        most = limit_for(_EVALUATIONS * math.prod(runs) * epochs, cpu)
        complete, inputs = self.rows.present is None, self.rows.inputs
        if inputs is None and setup.route(complete).name == "mean":
            return 0
        first = jax.tree.map(lambda x: x[(0,) * len(runs)], inputs)
        return most if setup.loop(complete, most, cpu, first).name == "kernel" else 0

    def variances(self, setup: Trial) -> tuple[Float[Array, "runs taus"], Float[Array, "n taus"]]:
        """Of each run, and of each block."""
        runs, epochs = self.rows.change.shape[-3:-1]
        leading = self.rows.change.ndim - 2
        flat = jax.tree.map(lambda x: x.reshape(-1, *x.shape[leading:]), self.rows)
        series = setup.advances(flat), flat.present

        def in_blocks(blocks: int) -> Array:
            length = (epochs - self.start) // blocks

            def cut(x: Array) -> Array:
                return x[:, epochs - blocks * length :].reshape(-1, length, *x.shape[2:])

            found = setup.variances(*jax.tree.map(cut, series))
            by_judge = found.reshape(-1, runs * blocks, found.shape[-1])
            return by_judge[0] if leading == 1 else _over_judges(by_judge)

        whole = in_blocks(1)
        return whole, whole if self.blocks == 1 else in_blocks(self.blocks)


def _over_judges(variances: Float[Array, "judges runs taus"]) -> Float[Array, "runs taus"]:
    """Each judge's variances count relative to their mean, as in `leave_one_out_loss`."""
    means = jnp.nanmean(variances, axis=1, keepdims=True)
    return jnp.nanmean(variances / means, axis=0) * jnp.exp(jnp.log(means).mean(axis=0))


Evidence: TypeAlias = Runs | Expectation


def measure_on(
    evidence: Evidence, setup: Trial
) -> tuple[Float[Array, "runs taus"], Float[Array, "n taus"]]:
    """The variances of each run, and samples that show their scatter."""
    if isinstance(evidence, Runs):
        return evidence.variances(setup)
    if (expected := evidence.variances(setup)) is None:
        raise InputError(f"{not_linear(setup.algorithm)} Tune it without exact=True.")
    return expected[:1], expected[:1]


def has_start_up(algorithm: AbstractAlgorithm) -> bool:
    """Whether it has a state, which must settle before the scale is as it will stay."""
    state = jax.eval_shape(lambda: algorithm._begin(algorithm.clocks, jnp.ones(())))
    return bool(jax.tree.leaves(state)) or algorithm.clocks.standard is not None


def start_up(setup: Trial, epochs: int) -> int:
    """The epochs that are not measured, as far as the longest τ can spare them."""
    if not has_start_up(setup.algorithm):
        return 0
    longest = max(setup.factors) if isinstance(setup.factors, tuple) else 1
    spare = epochs - 1 - setup.estimator.span(longest)
    return min(int(_SETTLING * epochs), spare // 2)
