"""However the facts arrive, the run is the one that knew them all, and each step is filed once."""

import numpy as np
import pytest

import tsjax as ts
from tests import oracles
from tests.runs.laboratory import DT, SOUND, TRUTH, assert_same, days, filed_steps, restarted

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("quick_runs"),
]
START, END, MASERS = 30, 94, TRUTH.names[:5]
CODES = {name: 1400901 + i for i, name in enumerate(TRUTH.names)}


def draw_facts(rng, sound):
    """The readings, their restarts, and what is declared: for good, and by mistake."""
    readings, restarts, true, false = sound, [], [], []
    for clock in rng.permutation(MASERS)[:3].tolist():
        # Half of them lie just before a month's end.
        day = (
            rng.choice([rng.integers(4 * START + 40, 4 * END - 24), 4 * 64 - rng.integers(16)]) / 4
        )
        ns, rate = [(52, 3), (-30, 0), (17, -8)][rng.integers(3)]
        readings = restarted(readings, clock, day, ns, rate, gap=rng.choice([0, 0, 1, 5]))
        restarts.append((60000 + day, CODES[clock], ns, rate))
        known = [
            ("standby", 60000 + day - 2, {"until": 60000 + day + 3}),
            ("phase_step", 60000 + day, {}),
            ("phase_step", 60000 + day, {"size": 1e-9 * ns}),
        ]
        true += [(clock, *known[k]) for k in rng.choice(6, 1) if k < len(known)]
    for kind in rng.choice(["standby", "retired", "frequency_step", "phase_step"], 2).tolist():
        size = {"size": 1e-13} if kind == "frequency_step" else {}
        false.append((str(rng.choice(TRUTH.names)), kind, 60000.1 + rng.integers(5, END), size))
    return readings, sorted(restarts), true, false


def draw_history(rng, readings, true, false):
    """What happens to the run, each with its day."""

    def declare(clock, kind, mjd, more):
        return lambda run: run.declare(clock, kind, mjd, **more)

    history, day = [], START
    while day < END:
        record = days(readings, day, day := min(day + int(rng.choice([1, 1, 3, 9])), END))
        late = [name for name in record.names if rng.random() < 0.5] * (rng.random() < 0.3)
        prompt = [name for name in record.names if name not in late]
        for names, delay in ((prompt, 0), (late, rng.uniform(0, 3))):
            part = record.select(*names)
            history += [(day + delay, lambda run, part=part: run.extend(part))] * bool(names)
    for fact in true:
        history.append((fact[2] - 60000 + rng.uniform(-20, 3), declare(*fact)))
    for fact in false:
        history.append((made := rng.uniform(START, END), declare(*fact)))
        history.append((made + rng.uniform(0, 3), lambda run, fact=fact: run.withdraw(*fact[:3])))
    return sorted(history, key=lambda happening: happening[0])


def file_month(run, path, since, until):
    who = {"lab": 10099, "acronym": "XY", "codes": CODES}
    ts.export(run, path, "bipm", since=since, until=until, overwrite=True, **who)
    return filed_steps(path)


def assert_each_once(steps, restarts):
    assert sorted(step[:2] for step in steps) == [restart[:2] for restart in restarts]
    assert np.all(np.abs(np.subtract(sorted(steps), restarts))[:, 2:] < [1.5, 0.4])


@pytest.mark.parametrize("seed", range(4))
def test_a_history_equals_its_facts(seed, tmp_path):
    rng = np.random.default_rng(seed)
    sound = oracles.simulate(seed, TRUTH, len(SOUND), DT)
    readings, restarts, true, false = draw_facts(rng, sound)
    # One history has its model fitted, and fitted again as it goes.
    first = ts.run_scale(days(readings, 0, START), clocks=None if seed % 6 == 0 else TRUTH)
    run = at_once = first
    for _, happen in draw_history(rng, readings, true, false):
        run = happen(run)
        if rng.random() < 0.1:
            run.save(tmp_path / "run")
            run = ts.load_run(tmp_path / "run")
    for clock, kind, mjd, more in true:
        at_once = at_once.declare(clock, kind, mjd, **more)
    at_once = at_once.extend(days(readings, START, END))

    taken_back = [entry[:3] for entry in run.ledger if entry.origin == "withdrawn"]
    assert sorted(taken_back) == sorted(fact[:3] for fact in false)
    in_force = run.in_force
    assert len(run.ledger) == len(in_force) + 2 * len(false)
    assert_same(run, at_once)
    for ours, theirs in zip(run.events, at_once.events, strict=True):
        np.testing.assert_allclose(ours.size, theirs.size, rtol=1e-4)

    run.save(tmp_path / "run")
    # Months share their last date, follow by a day, or hold only their own dates.
    for apart in (0, 1, 5):
        (tmp_path / "run/bipm.json").unlink(missing_ok=True)
        months = [(60004 + apart + 30 * k, 60034 + 30 * k) for k in range(3)]
        for one in (ts.load_run(tmp_path / "run"), at_once)[: 1 if apart == 5 else 2]:
            steps = [step for month in months for step in file_month(one, tmp_path / "f", *month)]
            assert_each_once(steps, restarts)
