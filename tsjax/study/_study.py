"""Monte Carlo studies."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, PRNGKeyArray

from tsjax._base.checks import FLOAT64, Numbers, constant, count, is_traced, static_duration
from tsjax._base.errors import InputError, warn
from tsjax._base.jax.compiling import by_platform, compiled, is_eager, promoting, runs_on_cpu
from tsjax._base.jax.contexts import call_outside_traces, kernel_limit
from tsjax._base.jax.snapshots import Snapshot, snapshot
from tsjax._kernel.batches import LARGEST_KERNEL, limit_for
from tsjax._kernel.small_loops import as_one_kernel
from tsjax.clocks import Clocks, Faults, is_standard
from tsjax.engine import (
    AbstractAlgorithm,
    Blocks,
    Route,
    TimeScale,
    find_idle,
    initial_carry,
    linearise,
    state_layout,
    warn_if_slow,
    warn_of_idle,
)
from tsjax.stability import calibration_steps, choose_factors
from tsjax.study._ensemble import Trial, check_truth, ensemble_keys, trial
from tsjax.study._result import Study
from tsjax.study._tiles import devices, plan
from tsjax.study._truth import Source, Truth, own_simulator, source

_BLOCK, _MANY_CLOCKS = 16, 16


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
    calibration: Numbers | None = None,
    faults: Faults | None = None,
    dtype: Any = None,
    tile: int | None = None,
    progress: Callable[[int], object] | None = None,
    simulate: Callable[[PRNGKeyArray], Any] | None = None,
    measure: Callable[[TimeScale, Truth], Any] | None = None,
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
        kind: the deviation, such as `"ohdev"`; or a time error, `"holdover"`, `"mtie"` or
            `"tierms"`.
        calibration: for holdover, whose horizon is τ: the seconds that the rate is taken from.
        faults: dropouts, outliers and steps to simulate.
        dtype: `jnp.float32` for speed, above all on a GPU. A filter that needs float64 keeps it.
        tile: ensembles that a device takes at once. The default suits the device.
        progress: called with the number of ensembles that have just been done.
        simulate: takes an ensemble's key, and gives its readings against ideal time, or
            `(readings, inputs)`, in place of the clocks' own. `faults` come on top of them.
        measure: takes an ensemble's `TimeScale` and its `Truth`, and gives any pytree. Like
            `simulate`, it runs under `jit` and `vmap`.

    Returns:
        The deviation of each ensemble at each τ, and what was measured. Ensembles that give no
        deviation are marked as `failed`, with a warning.

    Raises:
        InputError: the study does not fit in memory, float32 cannot resolve it, or every
            ensemble fails.
    """
    dt = static_duration("dt", dt)
    own = None if simulate is None else own_simulator(key, simulate, clocks)
    origin = source(key, clocks, epochs, dt, faults, own)
    experiment = design(
        key,
        algorithm,
        origin,
        ensembles=ensembles,
        taus=taus,
        dtype=dtype,
        tile=tile,
        kind=kind,
        calibration=calibration,
        measure=measure,
    )
    return conduct(experiment, progress)


class _Work(NamedTuple):
    """All that a tile needs, but the numbers of its ensembles."""

    key: PRNGKeyArray
    setup: Trial
    source: Source
    measure: Snapshot | None
    # `None` if each ensemble needs its whole `TimeScale`, or its readings.
    route: Route | None
    blocks: Blocks | None
    # How the scan runs, if the route has one.
    loop: Route | None
    # Its first carry, which may take a design. `None` without a `route`.
    start: Any


class Experiment(NamedTuple):
    """A study that is checked, and ready to run."""

    work: _Work
    ensembles: int
    tile: int
    # The shapes of what one ensemble gives: its deviations, and what is measured.
    shapes: tuple[Any, Any]

    @property
    def route(self) -> Route:
        """What forms the scales. With `measure` or `simulate`, that of the scan."""
        found = self.work.loop or self.work.route
        assert found is not None
        return found


@promoting
def design(
    key: PRNGKeyArray,
    algorithm: AbstractAlgorithm,
    origin: Source,
    *,
    ensembles: int,
    taus: Numbers | None,
    dtype: Any,
    tile: int | None,
    kind: str = "oadev",
    calibration: Numbers | None = None,
    measure: Callable[..., Any] | None = None,
) -> Experiment:
    clocks, epochs, dt, faults, own = origin
    ensembles = count("ensembles", ensembles, 1)
    before = calibration_steps(kind, calibration, dt)
    factors = choose_factors(kind, epochs, dt, taus, calibration=before)
    setup = trial(algorithm, dt, factors, kind, dtype, before)
    check_truth(algorithm, clocks)
    route = measuring = measured = None
    if measure is not None:
        example = eqx.filter_eval_shape(_observe, setup, origin, key)
        measuring, measured = snapshot("measure", measure, *example)
    elif own is None:
        route = _route(setup, faults is None, ensembles)
    shapes = jax.ShapeDtypeStruct((len(setup.factors),), setup.dtype), measured
    loop = _loop(setup, origin, key, ensembles) if route is None or route.name == "scan" else None
    name = "whole" if route is None else (loop or route).name
    tile = plan(setup, name, ensembles, origin, shapes, tile)
    if len(clocks) >= _MANY_CLOCKS:
        own_gains = origin.gaps is not False or algorithm.guard is not None
        steps = epochs * -(-ensembles // (1 if own_gains else tile))
        warn_if_slow(algorithm, state_layout(algorithm), steps)
    blocks = _on_the_host(_blocks, setup, epochs) if route and route.name == "blocks" else None
    start = _on_the_host(_start, setup) if route and loop else None
    work = _Work(key, setup, origin, measuring, route, blocks, loop, start)
    return Experiment(work, ensembles, tile, shapes)


def _loop(setup: Trial, origin: Source, key: PRNGKeyArray, ensembles: int) -> Route:
    cpu = devices()[0].platform == "cpu"
    return _choose_loop(setup, origin, key, limit_for(ensembles * origin.epochs, cpu), cpu)


@compiled
def _choose_loop(setup: Trial, origin: Source, key: PRNGKeyArray, most: int, cpu: bool) -> Route:
    inputs, complete = None if origin.own is None else origin.draw(key).inputs, origin.gaps is False
    return setup.loop(complete, most, cpu, inputs)


@promoting
def conduct(
    experiment: Experiment,
    progress: Callable[[int], object] | None = None,
    earlier: Float[np.ndarray, "done taus"] | None = None,
    keep: Callable[[np.ndarray], object] | None = None,
) -> Study:
    """`keep` hears of this process's deviations so far. Given as `earlier`, they are not redone."""
    setup = experiment.work.setup
    if is_eager():
        on_host = _in_turn(experiment, progress, earlier, keep)
        _check_numbers(on_host[0], experiment.work.source)
        if experiment.work.source.own is not None:
            _name_idle_clocks(experiment.work)
        deviations, measured = jax.tree.map(constant, on_host)
    else:
        deviations, measured = _in_one_program(experiment)
        deviations = jnp.where(_is_unresolved(deviations), jnp.nan, deviations)
    tau = constant(np.array(setup.factors) * setup.dt)
    return Study(tau, deviations, measured, setup.kind, setup.calibration * setup.dt or None)


def _in_one_program(experiment: Experiment) -> tuple[Array, Any]:
    work, ensembles, tile, _ = experiment
    indices = jnp.arange(-(-ensembles // tile) * tile).reshape(-1, tile)

    def every() -> Any:
        return jax.lax.map(jax.checkpoint(lambda some: _tile(work, some)), indices)

    # One choice here settles all those inside.
    tiles = by_platform(every, every)
    return jax.tree.map(lambda x: x.reshape(indices.size, *x.shape[2:])[:ensembles], tiles)


def _in_turn(
    experiment: Experiment,
    progress: Callable[[int], object] | None,
    earlier: np.ndarray | None,
    keep: Callable[[np.ndarray], object] | None,
) -> tuple[np.ndarray, Any]:
    """Each process takes its share of the ensembles, a tile for each device at a time."""
    work, ensembles, tile, shapes = experiment
    mesh, processes = Mesh(np.array(devices()), ("ensembles",)), jax.process_count()
    share, stride = -(-ensembles // processes), tile * mesh.size
    arrays, rest = eqx.partition(work, eqx.is_array)
    work = eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec())), rest)
    mine = jax.tree.map(lambda one: np.empty((share, *one.shape), one.dtype), shapes)

    def note(start: int, stop: int) -> None:
        if progress is not None:
            progress(min(stop * processes, ensembles) - min(start * processes, ensembles))

    if done := 0 if earlier is None else len(earlier):
        mine[0][:done] = earlier
        note(0, done)
    for start in range(done, share, stride):
        batch = np.arange(stride, dtype=np.uint32) + np.uint32(share * jax.process_index() + start)
        # The study has a mesh of its own, whatever the caller has set.
        with jax.set_mesh(None):
            found = _on_each_device(work, batch, mesh)
        stop = min(start + stride, share)
        for whole, part in zip(jax.tree.leaves(mine), jax.tree.leaves(found), strict=True):
            whole[start:stop] = np.asarray(part)[: stop - start]
        if keep is not None:
            keep(mine[0][:stop])
        note(start, stop)
    if processes > 1:
        mine = multihost_utils.process_allgather(mine, tiled=True)
    return jax.tree.map(lambda x: x[:ensembles], mine)


def _on_the_host(function: Callable[..., Any], *arguments: Any) -> Any:
    """Gains take thousands of tiny steps, which a GPU is bad at. So unless they depend on
    something traced, the CPU works them out at once, even under `jit`."""
    if is_traced(arguments) or (is_eager() and runs_on_cpu(arguments)):
        return function(*arguments)
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def call() -> Any:
        return jax.device_get(function(*eqx.combine(jax.device_put(arrays, cpu), rest)))

    return jax.tree.map(constant, call_outside_traces(call))


_route = compiled(Trial.route)


@compiled
def _blocks(setup: Trial, epochs: int) -> Blocks:
    model = setup.model
    return as_one_kernel(
        lambda: linearise(setup.algorithm, model, setup.dt, epochs, _BLOCK), len(model)
    )


@compiled
def _start(setup: Trial) -> Any:
    return initial_carry(setup.algorithm, setup.model, setup.dt)


def _observe(
    setup: Trial, origin: Source, key: PRNGKeyArray, limit: int = 0
) -> tuple[TimeScale, Truth]:
    truth = origin.draw(key)
    with kernel_limit(limit):
        return setup.form(truth.readings, truth.inputs, origin.gaps), truth


def _tile(work: _Work, indices: Array) -> tuple[Float[Array, "ensembles taus"], Any]:
    key, setup, origin, measure, route, blocks, loop, start = work
    limit = LARGEST_KERNEL if loop is not None and loop.name == "kernel" else 0

    def whole(key: PRNGKeyArray) -> tuple[Array, Any]:
        scale, truth = _observe(setup, origin, key, limit)
        measured = None if measure is None else jax.tree.map(jnp.asarray, measure(scale, truth))
        return setup.measure_scale(scale, truth.readings), measured

    keys, measured = ensemble_keys(key, indices), None
    if route is None:
        variances, measured = jax.vmap(whole)(keys)
    elif loop is None:
        variances = setup.linear_study(keys, origin.clocks, origin.epochs, blocks)
    else:
        runs = setup.simulate(keys, origin.clocks, origin.epochs, origin.faults)
        with kernel_limit(limit):
            variances = setup.variances(setup.advances(runs, route, start), runs.present)
    return jnp.sqrt(variances) * setup.per_second().astype(setup.dtype), measured


@compiled
def _on_each_device(work: _Work, indices: Array | np.ndarray, mesh: Mesh) -> tuple[Array, Any]:
    (arrays, rest), split = eqx.partition(work, eqx.is_array), PartitionSpec("ensembles")

    def tile(arrays: _Work, some: Array) -> tuple[Array, Any]:
        return _tile(eqx.combine(arrays, rest), some)

    specs = PartitionSpec(), split
    mapped = jax.shard_map(tile, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return mapped(arrays, jnp.asarray(indices))


def _name_idle_clocks(work: _Work) -> None:
    """In the first ensemble. Its scale is formed only if a clock is away for most of the time."""
    truth, clocks = _draw_first(work.source, work.key), work.setup.algorithm.clocks
    read = ~np.isnan(np.asarray(truth.readings))
    weighted = read
    if (~is_standard(clocks) & (read.mean(axis=0) < 1 / 2)).any():
        weighted = np.asarray(work.setup.form(truth.readings, truth.inputs, True).weights) != 0
    warn_of_idle(find_idle(clocks, read, weighted))


@compiled
def _draw_first(origin: Source, key: PRNGKeyArray) -> Truth:
    return origin.draw(jax.random.fold_in(key, 0))


def _is_unresolved(deviations: Any) -> Any:
    """float32 fails on the ensembles that wander most, so the others would be a biased sample."""
    return (deviations == np.inf).any() & (deviations.dtype == np.float32)


def _check_numbers(deviations: np.ndarray, origin: Source) -> None:
    digits = f"float32 cannot hold this record's detail (use float64, after {FLOAT64})"
    if _is_unresolved(deviations):
        raise InputError(f"The study has no result: {digits}.")
    if not len(failed := np.flatnonzero(~np.isfinite(deviations).all(axis=1))):
        return
    causes = [digits] * (deviations.dtype == np.float32)
    causes += ["the gaps left no term at some τ"] * (origin.gaps is not False)
    cause = ", or ".join([*causes, "the algorithm gave NaN"])
    if len(failed) == len(deviations):
        raise InputError(f"No ensemble has a deviation: {cause}.")
    warn(
        f"{len(failed):,} of {len(deviations):,} ensembles failed, and are left out of the means. "
        f"The first is number {failed[0]}: {cause}."
    )
