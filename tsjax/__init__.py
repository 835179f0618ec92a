"""Atomic time scales in JAX."""

from importlib.metadata import version as _version

from tsjax._units import DAY, HOUR, MINUTE
from tsjax.batch._study import Study, monte_carlo, sweep
from tsjax.clocks import presets
from tsjax.clocks._faults import Faults
from tsjax.clocks._model import Clocks
from tsjax.clocks._simulate import from_differences, simulate
from tsjax.io._clocks_toml import read_clocks, write_clocks
from tsjax.io._read import read
from tsjax.io._record import Record
from tsjax.io._state import load_state, save_state
from tsjax.scales._algorithm import AbstractAlgorithm
from tsjax.scales._algos import Algos
from tsjax.scales._at import AT1, AT2
from tsjax.scales._epoch import Epoch, Step
from tsjax.scales._events import Event, EventKind, Events
from tsjax.scales._guard import Guard
from tsjax.scales._jones_tryon import JonesTryon
from tsjax.scales._one_state import OneState
from tsjax.scales._result import TimeScale
from tsjax.scales._smoother import Smoother
from tsjax.scales._state import State
from tsjax.scales._two_stage import TwoStage
from tsjax.stability._confidence import Interval, confidence_interval, noise_type
from tsjax.stability._deviations import Deviation, adev, hdev, mdev, oadev, ohdev, tdev, totdev
from tsjax.stability._hat import Hat, cornered_hat
from tsjax.stability._limits import envelope, physical_limit
from tsjax.tuning._fit import Fit, fit, fit_clocks
from tsjax.tuning._loss import allan_loss
from tsjax.tuning._measured import tune_tv_on_readings
from tsjax.tuning._simulated import tune, tune_tv
from tsjax.tuning._tuning import Tuning

__all__ = [
    "AT1",
    "AT2",
    "DAY",
    "HOUR",
    "MINUTE",
    "AbstractAlgorithm",
    "Algos",
    "Clocks",
    "Deviation",
    "Epoch",
    "Event",
    "EventKind",
    "Events",
    "Faults",
    "Fit",
    "Guard",
    "Hat",
    "Interval",
    "JonesTryon",
    "OneState",
    "Record",
    "Smoother",
    "State",
    "Step",
    "Study",
    "TimeScale",
    "Tuning",
    "TwoStage",
    "adev",
    "allan_loss",
    "confidence_interval",
    "cornered_hat",
    "envelope",
    "fit",
    "fit_clocks",
    "from_differences",
    "hdev",
    "load_state",
    "mdev",
    "monte_carlo",
    "noise_type",
    "oadev",
    "ohdev",
    "physical_limit",
    "presets",
    "read",
    "read_clocks",
    "save_state",
    "simulate",
    "sweep",
    "tdev",
    "totdev",
    "tune",
    "tune_tv",
    "tune_tv_on_readings",
    "write_clocks",
]

__version__ = _version("tsjax")
