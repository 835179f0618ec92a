"""A study at every point of a grid."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from tsjax._base.checks import is_traced
from tsjax._base.errors import InputError
from tsjax.clocks import Faults
from tsjax.study._result import Study
from tsjax.study._study import monte_carlo


def sweep(key: PRNGKeyArray, build: Callable[..., Any], *axes: Any, **options: Any) -> Study:
    """`monte_carlo` at every point of a grid, on common random numbers.

    Points that differ only in numbers share their compiled code. For that, a `simulate` of one
    point holds its numbers as arrays of a `jax.tree_util.Partial`.

    Args:
        key: the random key.
        build: takes one value from each axis, and returns the algorithm and the true clocks. A
            third result is this point's `Faults`, or a dict of its own keywords of `monte_carlo`.
        axes: lists of values, such as Tv or a noise level. They lead the shape of the result.
        options: the keywords of `monte_carlo`, for all points.

    Returns:
        A study whose leading axes are those of the grid.

    Raises:
        InputError: an axis is empty, or the points differ in what they measure.
    """
    if not axes or not all(len(axis) for axis in axes):
        raise InputError("A sweep needs at least one axis, and a value on each.")
    studies: list[Study] = []
    for point in itertools.product(*axes):
        algorithm, clocks, own = _parts(build(*point))
        studies.append(monte_carlo(key, algorithm, clocks, **options | own))
        if (layout := _layout(studies[-1])) != _layout(studies[0]):
            raise InputError(
                f"Every point of a sweep must give the same τ and shapes. The first gives "
                f"{_layout(studies[0])}, and {point!r:.60} gives {layout}."
            )

    def stack(*leaves: Any) -> Any:
        return jnp.stack(leaves).reshape(*map(len, axes), *leaves[0].shape)

    results = ((study.deviations, study.measured) for study in studies)
    deviations, measured = jax.tree.map(stack, *results)
    first = studies[0]
    alike = all(study.calibration == first.calibration for study in studies)
    return Study(first.tau, deviations, measured, first.kind, first.calibration if alike else None)


def _parts(built: Any) -> tuple[Any, Any, dict[str, Any]]:
    match built:
        case (algorithm, clocks):
            return algorithm, clocks, {}
        case (algorithm, clocks, Mapping() as own):
            return algorithm, clocks, dict(own)
        case (algorithm, clocks, Faults() | None as faults):
            return algorithm, clocks, {"faults": faults}
    raise InputError(
        "`build` must return (algorithm, clocks), and may add Faults or a dict of keywords, "
        f"not {built!r:.80}."
    )


def _layout(study: Study) -> Any:
    tau = None if is_traced(study.tau) else np.asarray(study.tau).round(9).tolist()
    return study.kind, tau, jax.tree.map(np.shape, (study.deviations, study.measured))
