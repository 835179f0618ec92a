import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import tsjax as ts
from tsjax import plot

WALK = np.random.default_rng(0).standard_normal((400, 100)).cumsum(axis=0) * 1e-9


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def labels(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_phase_has_readable_units_and_lines_that_differ_in_grey():
    ax = plot.phase(WALK[:, :3], 4 * ts.HOUR, names=["_a", "$^$", "c"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (d)", "Phase (ns)")
    assert_allclose(ax.lines[0].get_ydata(), WALK[:, 0] * 1e9)
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    assert labels(ax) == [" _a", r"\$^\$", "c"]


def test_a_hundred_clocks_stay_legible():
    names = [f"c{i}" for i in range(100)]
    assert len(labels(plot.sigma_tau(ts.oadev(WALK, 30), names=names))) == 5
    ax = plot.weights(np.tile(np.arange(100) / 4950, (50, 1)), 30, names=names)
    assert [tick.get_text() for tick in ax.get_yticklabels()] == names[:69:-1]


def test_error_bars_are_the_interval():
    deviation, ax = ts.oadev(WALK[:, 0], 30), pyplot.subplots()[1]
    interval = ts.confidence_interval(deviation, 30, 0)
    assert plot.sigma_tau(deviation, interval, ax=ax) is ax
    assert_allclose(
        np.array(ax.collections[0].get_segments())[..., 1].T, [interval.lower, interval.upper]
    )


def test_a_sweep_gives_a_curve_for_each_point():
    deviations = 1e-15 * np.arange(1.0, 13).reshape(2, 1, 3, 2) * np.ones((2, 2, 1, 1))
    found = ts.Study(jax.numpy.array([1e4, 1e5]), jax.numpy.asarray(deviations))
    ax = plot.study(found, ts.presets.paper(), 1e4, labels=list("abcd"))
    curves = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_allclose(curves["c"], np.sqrt(np.mean(deviations[1, 0] ** 2, axis=0)))


def test_a_study_is_labelled_as_what_it_measured():
    paper, size = ts.presets.paper(), {"ensembles": 2, "epochs": 40, "dt": 60}
    study = ts.monte_carlo(jax.random.key(0), ts.OneState(paper), paper, kind="tdev", **size)
    ax = plot.study(study, paper, 60)
    assert ax.get_ylabel() == "Time deviation against ideal time (s)" and labels(ax) == ["scale"]
    allan = ts.Study(study.tau, study.deviations)
    assert "physical limit" in labels(plot.study(allan, paper, 60))
    with pytest.raises(ts.InputError, match="one kind"):
        plot.study({"a": study, "b": allan}, paper, 60)
