"""`gaps=False` promises that a record is complete."""

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, PAPER, STEP

WHOLE = oracles.simulate(0, PAPER, 60, DT)
BROKEN = np.where(np.arange(60)[:, None] * [0, 1, 0] == 40, np.nan, WHOLE)
CASES = {
    "unguarded": ts.OneState(PAPER),
    "guarded": ts.OneState(PAPER, guard=ts.Guard()),
    "kred": ts.JonesTryon(PAPER, reduction="greenhall"),
}


@pytest.mark.parametrize("loss", [ts.allan_loss, ts.leave_one_out_loss])
@pytest.mark.parametrize("algorithm", CASES.values(), ids=CASES)
def test_a_loss_is_the_same_and_a_broken_promise_gives_nan(algorithm, loss):
    def of(wfm, readings, gaps):
        trained = eqx.tree_at(lambda a: a.clocks.wfm, algorithm, wfm * PAPER.wfm)
        return loss(trained, readings, DT, 4 * DT, gaps=gaps)

    both, ones = jax.jit(jax.value_and_grad(of), static_argnums=2), np.ones(3)
    for found, expected in zip(both(ones, WHOLE, False), both(ones, WHOLE, True), strict=True):
        assert_allclose(found, expected, rtol=1e-8)
    assert all(np.isnan(x).all() for x in both(ones, BROKEN, False))
    assert all(np.isfinite(x).all() for x in both(ones, BROKEN, True))


@pytest.mark.parametrize("algorithm", CASES.values(), ids=CASES)
def test_so_does_a_scale(algorithm):
    call = jax.jit(lambda readings: algorithm(readings, DT, gaps=False))
    assert_allclose(call(WHOLE).phase, algorithm(WHOLE, DT).phase, rtol=0, atol=1e-8 * STEP)
    broken = call(BROKEN)
    assert all(np.isnan(x).all() for x in (broken.phase, broken.offsets, broken.weights))


def test_a_broken_promise_that_can_be_seen_is_refused():
    with pytest.raises(ts.InputError, match="hold NaN"):
        CASES["unguarded"](BROKEN, DT, gaps=False)
    with pytest.raises(ts.InputError, match="hold NaN"):
        ts.allan_loss(CASES["unguarded"], BROKEN, DT, DT, gaps=False)
