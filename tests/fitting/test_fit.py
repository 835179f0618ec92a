import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests import oracles
from tests.common import DT, PAPER

SIX = ts.Clocks(
    wfm=[5e-25, 5e-25, 1e-24, 2e-24, 1e-24, 3e-24],
    rwfm=[3e-35, 2e-35, 3e-35, 4e-35, 5e-35, 6e-35],
    frequency=np.linspace(-1e-12, 1e-12, 6),
)


def measured(seed, clocks, epochs):
    """With 2% of the readings missing, against a noisy reference."""
    rng, readings = np.random.default_rng(seed + 1000), oracles.simulate(seed, clocks, epochs, DT)
    readings[rng.random(readings.shape) < 0.02] = np.nan
    return readings + 1e-8 * rng.standard_normal((epochs, 1))


def test_six_clocks_with_gaps_outliers_and_steps():
    readings = measured(0, SIX, 8000)
    readings[[1000, 5000], [0, 3]] += 1e-7
    readings[3000:, 1] += 1e-6
    found = ts.fit_clocks(readings, DT)
    assert_allclose(found.wfm, SIX.wfm, rtol=0.15)
    assert np.abs(np.log2(found.rwfm / SIX.rwfm)).max() < 1
    assert_allclose(np.diff(found.frequency), np.diff(SIX.frequency), atol=2e-14)
    assert found.wpm is None


@pytest.mark.parametrize(("copies", "runs"), [(1, 8), (16, 1)], ids=["joint", "96 clocks"])
def test_standard_errors_cover_the_truth(copies, runs):
    truth = ts.Clocks(np.tile(SIX.wfm, copies), np.tile(SIX.rwfm, copies) * 10)
    fits = [ts.fit(measured(seed, truth, 1000), DT) for seed in range(runs)]
    for term in ("wfm", "rwfm"):
        z = np.abs(
            [(getattr(f.clocks, term) - getattr(truth, term)) / f.errors[term] for f in fits]
        )
        assert 0.52 < np.mean(z < 1) < 0.84 and np.mean(z < 2) > 0.85


def test_measurement_noise_and_drift():
    truth = SIX.replace(
        wpm=[1e-20, 3e-20, 0, 0, 5e-20, 0], drift=np.array([0, 5, 0, -5, 0, 10]) * 1e-20
    )
    found = ts.fit(measured(1, truth, 1000), DT)
    assert np.all(np.abs(found.clocks.wpm - truth.wpm) < 3 * found.errors["wpm"])
    assert np.all(found.clocks.wpm[np.array([0, 1, 4])] > 0)
    assert_allclose(np.diff(found.clocks.drift), np.diff(truth.drift), atol=1.5e-20)


def test_a_few_masers_among_many_caesiums():
    truth = ts.Clocks.concatenate(ts.presets.masers(3), ts.presets.caesiums(9))
    assert_allclose(ts.fit(measured(2, truth, 1000), DT).clocks.wfm, truth.wfm, rtol=0.3)


def test_what_the_record_cannot_tell_is_said():
    with pytest.warns(UserWarning) as caught:
        pair = ts.fit_clocks(measured(0, PAPER.select("H1", "Cs"), 1000), DT)
    assert any("only the sum" in str(warning.message) for warning in caught)
    assert_allclose(pair.wfm, 4.85e-23 / 2, rtol=0.15)

    readings = measured(3, SIX.replace(wfm=[1e-28, *SIX.wfm[1:].tolist()], rwfm=1e-38), 1000)
    few = np.where(np.arange(1000) < 3, readings[:, 1], np.nan)
    found = ts.fit(np.c_[readings, readings[:, 2], few], DT)
    notes = " ".join(found.notes)
    for words in ("(wfm) of C1 to", "C7 repeat", "C8 have too few"):
        assert words in notes
    assert found.clocks.wfm.min() > 0 and found.clocks.rwfm.min() > 0
    with pytest.raises(ValueError, match="at least 10 epochs"):
        ts.fit(readings[:5], DT)


def test_random_walk_is_a_note_only_where_it_leads_the_long_term():
    assert ts.fit(measured(0, ts.presets.masers(4), 300), DT).notes == ()
    (note,) = ts.fit(
        measured(0, SIX.replace(wfm=5e-25, rwfm=[1e-39] + [1e-34] * 5), 2000), DT
    ).notes
    assert "(rwfm) of C1," in note


def test_a_strong_drift_is_not_taken_for_faults():
    truth = ts.Clocks([5e-26] * 4, 1.5e-36, drift=[0, 0, 0, 1e-19])
    found = ts.fit(oracles.simulate(0, truth, 1000, DT), DT).clocks
    assert_allclose(found.drift, truth.drift, atol=1.2e-21)
    assert_allclose(found.wfm, truth.wfm, rtol=0.25)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_ragged_pair_shares_its_noise_equally(seed):
    rng = np.random.default_rng(seed)
    readings = measured(seed, PAPER.select("H1", "Cs"), rng.choice([33, 64, 200]))
    readings[: rng.integers(8), seed % 2] = np.nan
    readings[:, 0] += seed % 3 * 1e-8 * np.sin(rng.uniform(0.5, 3) * np.arange(len(readings)))
    found = ts.fit(readings, DT).clocks
    for term in (found.wfm, found.rwfm):
        assert term[0] == term[1] > 0


def test_a_change_of_a_drift_free_reference_is_no_drift():
    truth = ts.Clocks([5e-26] * 4, 1.5e-36, drift=[2e-20, 3e-20, -2e-20, 4e-20])
    readings, changed = oracles.simulate(0, truth, 1000, DT), np.arange(1000) == 500
    readings[500:] += 1e-6 + 3e-14 * DT * np.arange(500)[:, None]
    found = ts.fit(readings, DT, drift_free="reference", breaks=changed).clocks
    assert_allclose(found.drift, truth.drift, atol=1.2e-21)
