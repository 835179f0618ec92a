"""Monte Carlo studies."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._base.arrays import power_of_two
from tsjax._base.checks import (
    FLOAT64,
    Numbers,
    constant,
    count,
    floats,
    is_traced,
    numpy_for,
    static_duration,
)
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import by_platform, compiled, is_eager, promoting, runs_on_cpu
from tsjax._base.jax.kernels import as_one_kernel
from tsjax._base.units import format_duration
from tsjax._base.xarray import dataset
from tsjax.clocks import Clocks, Faults, check_simulation
from tsjax.engine import AbstractAlgorithm, Blocks, Route, initial_state, linearise, warn_if_slow
from tsjax.stability import choose_factors
from tsjax.study._ensemble import Trial, check_truth, ensemble_keys, trial
from tsjax.study._tiles import devices, plan

_BLOCK, _MANY_CLOCKS = 16, 16


class Study(eqx.Module):
    """The deviation of the scale against ideal time, in each simulated ensemble."""

    tau: Float[Array, " taus"]
    deviations: Float[Array, "*grid ensembles taus"]

    @property
    def mean(self) -> Float[Array, "*grid taus"]:
        """The root of the mean variance."""
        return _mean_and_error(self.deviations)[0]

    @property
    def error(self) -> Float[Array, "*grid taus"]:
        """The standard error of `mean`."""
        return _mean_and_error(self.deviations)[1]

    def to_xarray(self) -> Any:
        """An `xarray.Dataset` of `deviations`, `mean` and `error`, by `ensemble` and `tau`.

        The axes of a `sweep` are `axis_0`, `axis_1` and so on.
        """
        grid = [f"axis_{i}" for i in range(self.deviations.ndim - 2)]
        variables = {
            "deviations": ((*grid, "ensemble", "tau"), np.asarray(self.deviations)),
            "mean": ((*grid, "tau"), np.asarray(self.mean)),
            "error": ((*grid, "tau"), np.asarray(self.error)),
        }
        return dataset(variables, {"tau": ("tau", np.asarray(self.tau), {"units": "s"})}, {})

    def __repr__(self) -> str:
        if not isinstance(self.deviations, jax.Array) or is_traced(self):
            return f"<Study of shape {np.shape(self.deviations)}>"
        *grid, ensembles, _ = self.deviations.shape
        tau, mean = np.ravel(self.tau), np.asarray(self.mean)
        ends = {i: format_duration(tau[i]) for i in (0, -1)}
        if grid:
            return f"<Study of {ensembles:,} ensembles at {grid} points, τ {ends[0]} to {ends[-1]}>"
        values = ", ".join(dict.fromkeys(f"{mean[i]:.2e} at {at}" for i, at in ends.items()))
        return f"<Study of {ensembles:,} ensembles: {values}>"


@promoting
def _mean_and_error(deviations: Any) -> tuple[Array, Array]:
    xp, runs = numpy_for(deviations), np.shape(deviations)[-2]
    deviations = xp.asarray(deviations)
    unit = power_of_two(deviations.max(axis=-2))
    variances = (deviations / unit[..., None, :]) ** 2
    mean = xp.sqrt(variances.mean(axis=-2))
    with np.errstate(all="ignore"):
        spread = xp.sqrt(variances.var(axis=-2) / (runs - 1)) / (2 * mean)
    return floats("the mean", unit * mean), floats("its error", unit * spread)


@promoting
def monte_carlo(
    key: PRNGKeyArray,
    algorithm: AbstractAlgorithm,
    clocks: Clocks,
    *,
    ensembles: int,
    epochs: int,
    dt: Numbers,
    taus: Numbers | None = None,
    kind: str = "oadev",
    faults: Faults | None = None,
    dtype: Any = None,
    tile: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Study:
    """Simulate many ensembles, form the scale of each, and measure it.

    The work runs in tiles, on every device of every process. Ensemble `i` is
    `simulate(jax.random.fold_in(key, i), clocks, epochs, dt)`, however the work is divided.

    Args:
        key: the random key.
        algorithm: what forms the scale.
        clocks: the truth, which may differ from what the algorithm believes.
        ensembles, epochs, dt: how many records, how long, and sampled how often, in seconds.
        taus: averaging times in seconds, or `None` for octaves.
        kind: the deviation, such as `"ohdev"`.
        faults: dropouts, outliers and steps to simulate.
        dtype: `jnp.float32` for speed, above all on a GPU. A filter that needs float64 keeps it.
        tile: ensembles that a device takes at once. The default suits the device.
        progress: called with the number of ensembles that have just been done.

    Returns:
        The deviation of each ensemble at each τ.

    Raises:
        InputError: the study does not fit in memory, or an ensemble gives no deviation.
    """
    ensembles, epochs = count("ensembles", ensembles, 1), count("epochs", epochs, 1)
    dt = static_duration("dt", dt)
    setup = trial(algorithm, dt, choose_factors(kind, epochs, dt, taus), kind, dtype)
    check_simulation(key, clocks, faults)
    check_truth(algorithm, clocks)
    traced = not is_eager()
    route = _route(setup, faults is None, ensembles, traced)
    tile = plan(setup, route.name, ensembles, epochs, faults, tile)
    if len(clocks) >= _MANY_CLOCKS:
        own_gains = faults is not None or algorithm.guard is not None
        state = jax.eval_shape(lambda: initial_state(algorithm, jnp.ones(()), setup.dtype))
        warn_if_slow(algorithm, state, epochs * -(-ensembles // (1 if own_gains else tile)))
    blocks = _on_the_host(_blocks, setup, epochs) if route.name == "blocks" else None
    work = _Work(key, setup, clocks, faults, route, blocks, epochs)
    tau = constant(np.array(setup.factors) * dt)
    if traced:
        indices = jnp.arange(-(-ensembles // tile) * tile).reshape(-1, tile)

        def every() -> Array:
            return jax.lax.map(jax.checkpoint(lambda some: _tile(work, some)), indices)

        # One choice here settles all those inside.
        tiles = by_platform(every, every)
        return Study(tau, tiles.reshape(indices.size, -1)[:ensembles])

    mesh = Mesh(np.array(devices()), ("ensembles",))
    share = -(-ensembles // jax.process_count())
    first, stride = share * jax.process_index(), tile * mesh.size
    if not jax.sharding.get_abstract_mesh().empty:
        work = jax.tree.map(lambda x: _on_every(mesh, x) if isinstance(x, jax.Array) else x, work)
    mine = np.empty((share, len(setup.factors)), setup.dtype)
    for start in range(0, share, stride):
        batch = np.arange(first + start, first + start + stride, dtype=np.uint32)
        # The study has a mesh of its own, whatever the caller has set.
        with jax.set_mesh(None):
            done = np.asarray(_on_each_device(work, batch, mesh))[: share - start]
        mine[start : start + stride] = done
        if progress is not None:
            progress(min(len(done) * jax.process_count(), ensembles - start * jax.process_count()))
    if jax.process_count() > 1:
        mine = multihost_utils.process_allgather(mine, tiled=True)
    _check_numbers(mine[:ensembles], faults)
    return Study(tau, constant(mine[:ensembles]))


class _Work(NamedTuple):
    key: PRNGKeyArray
    setup: Trial
    clocks: Clocks
    faults: Faults | None
    route: Route
    blocks: Blocks | None
    epochs: int


def _on_every(mesh: Mesh, x: Array) -> Array:
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec()))


def _on_the_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Gains take thousands of tiny steps, which a GPU is bad at. So unless they depend on
    something traced, the CPU works them out at once, even under `jit`."""
    if is_traced(arguments) or (is_eager() and runs_on_cpu(arguments)):
        return function(*arguments)
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return function(*arguments)
    with jax.core.eval_context():
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        result = function(*eqx.combine(jax.device_put(arrays, cpu), rest))
        return jax.tree.map(lambda x: constant(np.asarray(x)), result)


_route = compiled(Trial.route)


@compiled
def _blocks(setup: Trial, epochs: int) -> Blocks:
    model = setup.model
    return as_one_kernel(
        lambda: linearise(setup.algorithm, model, setup.dt, epochs, _BLOCK), len(model)
    )


def _tile(work: _Work, indices: Array) -> Float[Array, "ensembles taus"]:
    key, setup, clocks, faults, route, blocks, epochs = work
    variances = setup.study(ensemble_keys(key, indices), clocks, epochs, faults, route, blocks)
    return jnp.sqrt(variances) * setup.per_second().astype(setup.dtype)


@compiled
def _on_each_device(
    work: _Work, indices: Array | np.ndarray, mesh: Mesh
) -> Float[Array, "ensembles taus"]:
    split = PartitionSpec("ensembles")
    return jax.shard_map(
        lambda some: _tile(work, some), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )(indices)


def _check_numbers(deviations: np.ndarray, faults: Faults | None) -> None:
    if np.isfinite(deviations).all():
        return
    causes = ["the algorithm gave NaN"]
    if faults is not None:
        causes.append("the dropouts left no term at some τ")
    if deviations.dtype == np.float32:
        causes.append(f"float32 cannot hold this record's detail (use float64, after {FLOAT64})")
    index = np.argwhere(~np.isfinite(deviations))[0, 0]
    raise InputError(f"Ensemble {index} has no deviation: {', or '.join(reversed(causes))}.")


def sweep(
    key: PRNGKeyArray,
    build: Callable[..., tuple[AbstractAlgorithm, Clocks]],
    *axes: Any,
    **options: Any,
) -> Study:
    """`monte_carlo` at every point of a grid, on common random numbers and compiled once.

    Args:
        key: the random key.
        build: takes one value from each axis, and returns the algorithm and the true clocks.
        axes: lists of values, such as Tv or a noise level. They lead the shape of the result.
        options: the keywords of `monte_carlo`.

    Returns:
        A study whose leading axes are those of the grid.

    Raises:
        InputError: an axis is empty.
    """
    if not axes or not all(len(axis) for axis in axes):
        raise InputError("A sweep needs at least one axis, and a value on each.")
    studies = [monte_carlo(key, *build(*point), **options) for point in itertools.product(*axes)]
    deviations = jnp.stack([study.deviations for study in studies])
    return Study(studies[0].tau, deviations.reshape(*map(len, axes), *deviations.shape[1:]))
