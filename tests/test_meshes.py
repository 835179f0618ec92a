"""The public functions under an explicit mesh and inside `shard_map`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, KEY, PAPER, assert_same_on_a_mesh

pytestmark = pytest.mark.usefixtures("numpy_promotion")
BATCH = np.stack([oracles.simulate(seed, PAPER, 64, DT) for seed in range(2)])
ONE, SIZE = PAPER.select("H1"), {"ensembles": 2, "epochs": 40, "dt": DT}


def scaled(readings):
    """A model that differs from one device to the next."""
    return PAPER.replace(wfm=PAPER.wfm * (1 + 1e8 * abs(readings[-1, 0])))


def gradient(loss, readings):
    return jax.grad(
        lambda x: loss(ts.OneState(PAPER.replace(wfm=x * PAPER.wfm)), readings, DT, DT)
    )(1 + 1e8 * abs(readings[-1]))


FUNCTIONS = {
    "unguarded": lambda r: ts.OneState(PAPER)(r, DT).phase,
    "measurement noise": lambda r: ts.OneState(PAPER.replace(wpm=1e-21))(r, DT).phase,
    "memory": lambda r: ts.OneState(PAPER, guard=ts.Guard(4, 0.5, 5 * DAY))(r, DT).phase,
    "allan_loss": lambda r: gradient(ts.allan_loss, r),
    "leave_one_out_loss": lambda r: ts.leave_one_out_loss(ts.OneState(scaled(r)), r, DT, DT),
    "log_likelihood": lambda r: ts.log_likelihood(PAPER, r, DT),
    "predict": lambda r: ts.predict(r, DT, [DAY], PAPER, guard=ts.Guard()).phase,
    "steer": lambda r: ts.steer(r[:, 0], DT, ONE, time_constant=DAY).corrections,
    "lqg_gains": lambda r: ts.lqg_gains(DT, 1e6 * abs(r[-1, 0]), 1, 1e5),
    "flywheel": lambda r: ts.flywheel(r[:, 0] / DT, DT, ONE, smooth=True).phase,
    "steer_to_standard": lambda r: ts.steer_to_standard(r[:, 0], DT, ONE, time_constant=DAY).phase,
    "dead_time_uncertainty": lambda r: ts.dead_time_uncertainty(r[:, 0] ** 2, DT, ONE),
    "simulate": lambda r: ts.simulate(KEY, scaled(r), 20, DT, faults=ts.Faults(outliers=0.1)),
    "monte_carlo": lambda r: ts.monte_carlo(KEY, ts.OneState(scaled(r)), PAPER, **SIZE).mean,
    "expected": lambda r: ts.expected_deviation(ts.OneState(scaled(r)), PAPER, [DAY], dt=DT),
    "limits": lambda r: ts.envelope(scaled(r), [DAY]) + ts.physical_limit(scaled(r), [DAY], DT),
    "hat": lambda r: ts.cornered_hat(r, DT).variance,
    "detrend": lambda r: ts.detrend(r, 2),
    "from_differences": lambda r: ts.from_differences(r),
    "psd": lambda r: ts.psd(r, DT).value,
} | {
    kind: lambda r, kind=kind: getattr(ts, kind)(r, DT).value
    for kind in ("oadev", "mdev", "totdev", "mtie", "theo1", "pdev", "mtotdev")
}


@pytest.mark.parametrize("name", ["allan_loss", "predict", "monte_carlo"])
def test_the_same_numbers(name):
    assert_same_on_a_mesh(FUNCTIONS[name], BATCH)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_keeps_the_batch_on_its_devices(name):
    function, split = jax.vmap(FUNCTIONS[name]), jax.P("data")
    with jax.set_mesh(jax.make_mesh((2,), ("data",))):
        for route in (function, jax.shard_map(function, in_specs=split, out_specs=split)):
            assert jax.eval_shape(route, jax.device_put(BATCH, split)).sharding.spec[0] == "data"


def test_eager_calls_and_a_sharded_minibatch():
    algorithm = ts.Minimax(PAPER)

    def results(batch):
        return [
            algorithm(BATCH[0], DT).phase,
            ts.predict(BATCH[0], DT, [DAY], PAPER).phase,
            ts.steer(BATCH[0], DT, PAPER, time_constant=DAY).phase,
            ts.monte_carlo(jax.random.key(0), ts.OneState(PAPER), PAPER, **SIZE).mean,
            jax.grad(lambda tv: ts.allan_loss(ts.OneState(PAPER, tv), batch, DT, DAY))(DAY),
        ]

    expected = results(jnp.asarray(BATCH))
    with jax.set_mesh(jax.make_mesh((2,), ("data",))):
        found = results(jax.device_put(BATCH, jax.P("data")))
    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, rtol=1e-6)
