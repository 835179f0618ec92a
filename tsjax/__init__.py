"""Atomic time scales in JAX."""

from importlib.metadata import version as _version

from tsjax._units import DAY, HOUR, MINUTE
from tsjax.batch._study import Study, monte_carlo, sweep
from tsjax.clocks import presets
from tsjax.clocks._faults import Faults
from tsjax.clocks._model import Clocks
from tsjax.clocks._simulate import from_differences, simulate
from tsjax.scales._algorithm import AbstractAlgorithm
from tsjax.scales._algos import Algos
from tsjax.scales._at import AT1, AT2
from tsjax.scales._epoch import Epoch, Step
from tsjax.scales._events import Event, EventKind, Events
from tsjax.scales._guard import Guard
from tsjax.scales._jones_tryon import JonesTryon
from tsjax.scales._one_state import OneState
from tsjax.scales._result import State, TimeScale
from tsjax.scales._smoother import Smoother
from tsjax.scales._two_stage import TwoStage
from tsjax.stability._confidence import Interval, confidence_interval, noise_type
from tsjax.stability._deviations import Deviation, adev, hdev, mdev, oadev, ohdev, tdev, totdev
from tsjax.stability._hat import Hat, cornered_hat
from tsjax.stability._limits import envelope, physical_limit

__version__ = _version("tsjax")
