"""What a run says of the steps that its guard has found."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsjax as ts
from tests.common import KEY

pytestmark = pytest.mark.usefixtures("quick_runs")
MASERS = ts.Clocks([1e-26] * 4, 1.5e-36, ffm=2.5e-31, names=["H1", "H2", "H3", "H4"])
MJD, ONSET = 60000 + np.arange(960) / 24, 600
CODES = {name: 1400901 + i for i, name in enumerate(MASERS.names)}


def record(steps, rows=slice(None)):
    readings = np.asarray(ts.simulate(KEY, MASERS, len(MJD), ts.HOUR))
    readings = readings + np.outer(ts.HOUR * np.maximum(np.arange(len(MJD)) - ONSET, 0), steps)
    return ts.Record(MJD[rows], MASERS.names, readings[rows], ts.HOUR, reference="UTC(LAB)")


def test_a_step_is_measured_better_as_the_run_goes_on(tmp_path):
    steps = [7e-15, 0, 0, 0]
    first = ts.run_scale(record(steps, slice(ONSET)), clocks=MASERS)
    run = first.extend(record(steps, slice(ONSET + 24)))
    (alarm,), (early,) = run.status().alarms, run.events
    assert (alarm.clock, alarm.kind) == ("H1", "frequency_step")
    assert " ± " in alarm.message and "ambiguous" not in alarm.message

    for end in (700, 800, 960):
        run.save(tmp_path / str(end))
        run = ts.load_run(tmp_path / str(end)).extend(record(steps, slice(end)))
    whole = first.extend(record(steps))
    (late,), (at_once,) = run.events, whole.events
    assert late[:3] == early[:3] == at_once[:3] and late.size != early.size
    assert_allclose([late.size, at_once.size], 7e-15, rtol=0.3)
    assert_allclose(late.size, at_once.size, rtol=1e-9)
    assert_allclose(run.ledger[0].error, whole.ledger[0].error, rtol=1e-9)

    ts.export(run, tmp_path / "file", "bipm", lab=10099, codes=CODES)
    # The first reading to show the step is an hour later.
    assert "60025.00" in (tmp_path / "file").read_text()


@pytest.mark.parametrize("size", [1e-14, 1e-13])
def test_like_steps_of_half_the_clocks_are_ambiguous(size, tmp_path):
    steps = [size, size, 0, 0]
    run = ts.run_scale(record(steps, slice(ONSET)), clocks=MASERS).extend(record(steps))
    alarms = [alarm for alarm in run.status().alarms if alarm.kind == "frequency_step"]
    assert len(alarms) >= 2 and all("The blame is ambiguous" in alarm.message for alarm in alarms)
    with pytest.raises(ts.InputError, match="The blame is ambiguous"):
        ts.export(run, tmp_path / "file", "bipm", lab=10099, codes=CODES)
    for clock in ("H1", "H2"):
        run = run.declare(clock, "frequency_step", MJD[ONSET], size=size)
    ts.export(run, tmp_path / "file", "bipm", lab=10099, codes=CODES)
    lines = [line.split() for line in (tmp_path / "file").read_text().splitlines()]
    assert [line[1] for line in lines if "LAB" in line] == ["1400901", "1400902"]


def test_a_glitch_turns_out_to_be_no_step():
    whole = record([0, 0, 0, 0])
    whole.readings[ONSET : ONSET + 4, 0] += [1e-8, 2e-8, 3e-8, 1e-8]
    run = ts.run_scale(record([0, 0, 0, 0], slice(ONSET)), clocks=MASERS).extend(whole)
    (alarm,) = [alarm for alarm in run.status().alarms if alarm.kind == "frequency_step"]
    assert alarm.clock == "H1" and "It may be no step" in alarm.message
