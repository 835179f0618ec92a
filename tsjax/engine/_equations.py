"""What an algorithm defines."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsjax.clocks import Clocks, is_standard, zeros_for
from tsjax.engine._epoch import Epoch, Step
from tsjax.engine.guard._settings import Guard, detects, limits


class AbstractEquations(eqx.Module):
    """The part of `AbstractAlgorithm` that a subclass fills in."""

    clocks: eqx.AbstractVar[Clocks]
    guard: eqx.AbstractVar[Guard | None]

    #: Whether the scale at each epoch depends on earlier readings alone.
    causal: ClassVar[bool] = True
    #: Whether the guard keeps out the faults that it names. Else `step` is given every reading.
    heeds_guard: ClassVar[bool] = True
    #: Whether a batch may run as a kernel. A network's products are no faster there.
    suits_a_kernel: ClassVar[bool] = True

    def init(self, clocks: Clocks) -> Any:
        """The state before the first epoch. `clocks` are in the units of `Epoch`."""
        return None

    @abc.abstractmethod
    def step(self, state: Any, epoch: Epoch) -> tuple[Any, Step]:
        """Take in one epoch."""

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        """Revise the steps of the whole record, stacked. Only what is not `causal` needs it."""
        return steps

    def _begin(self, clocks: Clocks, dt: Float[Array, ""]) -> Any:
        """`init`, for an algorithm whose first state depends on the length of a step."""
        return self.init(clocks)

    def _believe(self, model: Clocks) -> Clocks:
        """The model that the driver goes by, in steps."""
        return model

    def _take_over(
        self, state: Any, old: Clocks, new: Clocks, drift: Float[Array, " clocks"]
    ) -> Any:
        """The state for a `new` model, under which so much more `drift` is taken out."""
        return state

    def _share_long_term(self, state: Any) -> Float[Array, " clocks"] | None:
        """Each clock's share in the long term, if the state holds that."""
        return None

    def _check_interval(self, dt: float) -> None:
        """Refuse a sampling interval that does not suit the settings."""

    def _needs_float64(self) -> bool:
        return False

    def _settings(self) -> dict[str, Any]:
        """The choices that give the state its meaning."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        static = {field.name for field in dataclasses.fields(self) if field.metadata.get("static")}
        return {
            name: value
            for name, value in values.items()
            if isinstance(value, int | str) or (name in static and isinstance(value, float | None))
        }


def is_sound(algorithm: AbstractEquations, model: Clocks) -> Bool[Array, ""]:
    """Whether no traced argument was wrong. A mask could hide its NaN from the result."""
    guard = None if algorithm.guard is None else limits(algorithm.guard, zeros_for(model).dtype)
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves((algorithm, model, guard)))
    noisy = jnp.all((model.phase_variance() > 0) | is_standard(model))
    return functools.reduce(jnp.logical_and, (~jnp.isnan(leaf).any() for leaf in leaves), noisy)


def needs_float64(algorithm: AbstractEquations) -> bool:
    return algorithm._needs_float64() or algorithm.clocks.standard is not None


def is_only_watched(algorithm: AbstractEquations) -> bool:
    """Whether a guard runs beside the algorithm, with a driver of its own."""
    return detects(algorithm.guard) and not algorithm.heeds_guard


def revises(algorithm: AbstractEquations) -> bool:
    """Whether the steps are not final until the whole record is in."""
    return not algorithm.causal or type(algorithm).finish is not AbstractEquations.finish
