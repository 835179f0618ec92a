"""A step at a time: in real time, exported, and in training."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DAY, DT, FIVE, STEP, python

pytestmark = pytest.mark.usefixtures("numpy_promotion")
READINGS = oracles.simulate(0, FIVE, 80, DT)


class Warmed(ts.AbstractAlgorithm):
    clocks: ts.Clocks
    guard: ts.Guard | None = None

    def step(self, state, epoch):
        weights = epoch.weights(jnp.ones(len(self.clocks)))
        return state, ts.Step(weights @ epoch.errors - 1e-14 * epoch.dt / epoch.unit, weights)


@pytest.mark.parametrize("wfm", [1.46e-26, 1.47e-26])
def test_a_coefficient_in_si_does_not_jump_with_the_unit(wfm):
    def algorithm(wfm):
        return Warmed(ts.Clocks([wfm] * 3, 1.5e-36, ffm=2.5e-31))

    first = algorithm(wfm)(np.zeros((5, 3)), ts.HOUR)
    # A run keeps its unit under a new model.
    later = algorithm(100 * wfm)(np.zeros((5, 3)), ts.HOUR, state=first.state)
    assert_allclose(np.diff(np.r_[first.phase, later.phase]), -1e-14 * ts.HOUR)


def test_a_step_is_given_no_leaf_but_the_terms_of_its_clocks():
    class Indexing(Warmed):
        def init(self, clocks):
            return jnp.stack(jax.tree.leaves(clocks))

        def step(self, state, epoch):
            return jnp.stack(jax.tree.leaves(epoch.clocks)), super().step(None, epoch)[1]

    assert Indexing(FIVE)(READINGS, DT).state._carry[1].shape == (2, 5)


def test_an_exported_step_runs_in_another_process(tmp_path):
    build = "ts.JonesTryon(ts.read_clocks(f'{here}/c.toml'), guard=ts.Guard(memory=9e5))"
    ts.write_clocks(tmp_path / "c.toml", FIVE)
    algorithm = eval(build, {"ts": ts, "here": tmp_path})
    state = algorithm(READINGS[:40], DT).state
    step = jax.jit(lambda state, row: algorithm(row[None], DT, state=state))
    (tmp_path / "step").write_bytes(jax.export.export(step)(state, READINGS[0]).serialize())
    ts.save_state(tmp_path / "state.npz", state)
    np.save(tmp_path / "rows.npy", READINGS[40:])
    printed = python(f"""
        import pathlib, jax, numpy as np, tsjax as ts
        jax.config.update("jax_enable_x64", True)
        here = pathlib.Path({str(tmp_path)!r})
        state = ts.load_state(here / "state.npz", {build})
        step = jax.export.deserialize(bytearray((here / "step").read_bytes()))
        for row in np.load(here / "rows.npy"):
            scale = step.call(state, row)
            state = scale.state
            print(float(scale.phase[0]))
    """)
    expected = algorithm(READINGS, DT).phase[40:]
    assert_allclose(np.array(printed.split(), float), expected, rtol=0, atol=1e-6 * STEP)


def test_a_loss_goes_on_from_a_state():
    batch = np.stack([READINGS, oracles.simulate(1, FIVE, 80, DT)])
    algorithm = ts.JonesTryon(FIVE, reduction="greenhall")
    states = jax.vmap(lambda first: algorithm(first, DT).state)(batch[:, :40])
    phases = np.transpose([algorithm(record, DT).phase[40:] for record in batch])
    variances = np.asarray(ts.oadev(phases, DT, DAY).value[0]) ** 2

    def loss(log):
        changed = ts.JonesTryon(
            FIVE.replace(wfm=FIVE.wfm.at[0].mul(jnp.exp(log))), reduction="greenhall"
        )
        return ts.allan_loss(changed, batch[:, 40:], DT, DAY, state=states)

    assert_allclose(loss(0.0), np.log(variances.mean()), rtol=1e-10)
    assert_allclose(jax.grad(loss)(0.0), (loss(1e-4) - loss(-1e-4)) / 2e-4, rtol=1e-4)
    one = algorithm(READINGS[:40], DT).state
    assert_allclose(
        ts.allan_loss(algorithm, READINGS[40:], DT, DAY, state=one), np.log(variances[0])
    )
    with pytest.raises(ts.InputError, match="holds"):
        ts.allan_loss(algorithm, READINGS[40:], DT, DAY, state=states)
