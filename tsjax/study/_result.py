"""The result of a study, and the comparison of two."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from tsjax._base.arrays import power_of_two
from tsjax._base.checks import Numbers, constant, floats, instance, is_traced, numpy_for
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import promoting
from tsjax._base.units import format_duration
from tsjax._base.xarray import dataset
from tsjax.stability import format_value


class Ratio(eqx.Module):
    """One mean deviation over another.

    Attributes:
        tau: the averaging times, in seconds.
        value: the ratio.
        error: its standard error, which allows for what the two have in common.
    """

    tau: Float[Array, " taus"]
    value: Float[Array, "*grid taus"]
    error: Float[Array, "*grid taus"]


class Study(eqx.Module):
    """The deviation of the scale against ideal time, in each simulated ensemble.

    Attributes:
        tau: the averaging times, in seconds.
        deviations: of each ensemble at each τ, after the axes of a `sweep`.
        measured: what `measure` gave, with the ensembles on axis 0, or after those axes.
        kind: the name of the deviation, such as `"oadev"`.
        calibration: of a holdover, in seconds; `None` too if the points of a `sweep` differ in it.
    """

    tau: Float[Array, " taus"]
    deviations: Float[Array, "*grid ensembles taus"]
    measured: Any = None
    kind: str = eqx.field(static=True, default="oadev")
    calibration: float | None = eqx.field(static=True, default=None)

    @property
    def failed(self) -> Bool[Array, "*grid ensembles"]:
        """The ensembles that lack a deviation at some τ. The statistics leave them out."""
        failed = ~_is_whole(self.deviations)[..., 0]
        return failed if is_traced(failed) else constant(failed)

    @property
    def mean(self) -> Float[Array, "*grid taus"]:
        """The root of the mean variance."""
        return _mean_and_error(self.deviations)[0]

    @property
    def error(self) -> Float[Array, "*grid taus"]:
        """The standard error of `mean`."""
        return _mean_and_error(self.deviations)[1]

    def percentile(self, q: Numbers) -> Float[Array, "*q_and_grid taus"]:
        """The deviation that `q` percent of the ensembles stay below."""
        if not is_traced(q) and not np.all(np.abs(np.asarray(floats("q", q)) - 50) <= 50):
            raise InputError(f"`q` is in percent, from 0 to 100, not {q}.")
        xp = numpy_for((self.deviations, q))
        known = xp.where(_is_whole(self.deviations), self.deviations, np.nan)
        return floats("the percentile", xp.nanpercentile(known, xp.asarray(q), axis=-2))

    def ratio(self, other: "Study") -> Ratio:
        """`mean` over that of the `other` study, with the ensembles in pairs.

        Under one key, two studies see the same noise. Their ratio is then much surer than either.

        Raises:
            InputError: the two differ in their kind, their τ or their number of ensembles.
        """
        instance("other", other, Study)
        ours, theirs = (f"{s.kind} of shape {s.deviations.shape[-2:]}" for s in (self, other))
        if ours != theirs:
            raise InputError(f"A ratio needs two studies alike, not {ours} and {theirs}.")
        if not is_traced((self.tau, other.tau)) and not np.allclose(self.tau, other.tau, atol=0):
            raise InputError("A ratio needs two studies at the same τ.")
        value, error = compare_in_pairs(self.deviations, other.deviations)
        return Ratio(self.tau, floats("the ratio", value), floats("its error", error))

    def point(self, *index: int) -> "Study":
        """The study at one point of a `sweep`, or along what is left of its axes."""
        grid = self.deviations.shape[:-2]
        if len(index) > len(grid) or not all(
            -n <= i < n for i, n in zip(index, grid, strict=False)
        ):
            raise InputError(f"The grid has the shape {grid}, and no point {index}.")
        deviations, measured = jax.tree.map(lambda x: x[index], (self.deviations, self.measured))
        return Study(self.tau, deviations, measured, self.kind, self.calibration)

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `deviations`, `mean`, `error` and `failed`, by `ensemble` and
        `tau`, and of each array that was `measured`.

        The axes of a `sweep` are `axis_0`, `axis_1` and so on.
        """
        grid = [f"axis_{i}" for i in range(self.deviations.ndim - 2)]
        variables = {
            "deviations": ((*grid, "ensemble", "tau"), np.asarray(self.deviations)),
            "mean": ((*grid, "tau"), np.asarray(self.mean)),
            "error": ((*grid, "tau"), np.asarray(self.error)),
            "failed": ((*grid, "ensemble"), np.asarray(self.failed)),
        }
        for path, leaf in jax.tree.leaves_with_path({"measured": self.measured}):
            name = jax.tree_util.keystr(path, simple=True, separator="_")
            own = [f"{name}_{i}_axis" for i in range(leaf.ndim - len(grid) - 1)]
            variables[name] = (*grid, "ensemble", *own), np.asarray(leaf)
        tau = "tau", np.asarray(self.tau), {"units": "s"}
        about = {"calibration": self.calibration} if self.calibration else {}
        return dataset(variables, {"tau": tau}, {"kind": self.kind, **about})

    def __repr__(self) -> str:
        if not isinstance(self.deviations, jax.Array) or is_traced(self):
            return f"<Study of shape {np.shape(self.deviations)}>"
        *grid, ensembles, _ = self.deviations.shape
        tau, mean, failed = np.ravel(self.tau), np.asarray(self.mean), np.asarray(self.failed).sum()
        ends = {i: format_duration(tau[i]) for i in (0, -1)}
        size = f"{ensembles:,} ensembles" + f" ({failed:,} failed)" * bool(failed)
        if grid:
            return f"<Study of {size} at {grid} points, τ {ends[0]} to {ends[-1]}>"
        values = ", ".join(
            dict.fromkeys(f"{format_value(mean[i], self.kind)} at {at}" for i, at in ends.items())
        )
        return f"<Study of {size}: {f'{self.kind} ' * (self.kind != 'oadev')}{values}>"


@promoting
def compare_in_pairs(deviations: Any, others: Any) -> tuple[Any, Any]:
    """The ratio of two root mean squares over axis −2, and its standard error (delta method)."""
    both = _is_whole(deviations) & _is_whole(others)
    (mean, shares), (base, base_shares) = (_pool(x, both) for x in (deviations, others))
    with np.errstate(all="ignore"):
        return mean / base, mean / base * _relative_error(shares - base_shares, both)


@promoting
def _mean_and_error(deviations: Any) -> tuple[Array, Array]:
    whole = _is_whole(deviations)
    mean, shares = _pool(deviations, whole)
    return floats("the mean", mean), floats("its error", mean * _relative_error(shares - 1, whole))


def _is_whole(deviations: Any) -> Any:
    xp = numpy_for(deviations)
    return xp.isfinite(xp.asarray(deviations)).all(axis=-1, keepdims=True)


def _pool(deviations: Any, among: Any) -> tuple[Any, Any]:
    """The root mean square, and each square over the mean square."""
    xp = numpy_for((deviations, among))
    deviations = xp.where(among, xp.asarray(deviations), 0)
    unit = power_of_two(deviations.max(axis=-2, keepdims=True))
    squares = (deviations / unit) ** 2
    with np.errstate(all="ignore"):
        mean = squares.sum(-2, keepdims=True) / among.sum(-2, keepdims=True, dtype=squares.dtype)
        return (unit * xp.sqrt(mean))[..., 0, :], squares / mean


def _relative_error(excess: Any, among: Any) -> Any:
    """Of the root of a mean, from each term's share above it."""
    xp, number = numpy_for(excess), among.sum(axis=-2, dtype=excess.dtype)
    with np.errstate(all="ignore"):
        return xp.sqrt((xp.where(among, excess, 0) ** 2).sum(-2) / (number * (number - 1))) / 2
