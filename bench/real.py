"""Every algorithm on public records: `python bench/real.py DATA`, for a folder that holds gnss/.

Prints Allan deviations in units of 1e-15, against a clock outside the ensemble."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import tsjax as ts
from tsjax.algorithms import REALISABLE, build, takes

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
data = Path(sys.argv[1])

galileo = ts.read(*data.glob("gnss/GRG*")).select("E*")
esa = ts.read(*data.glob("gnss/esa*"))
stations = esa.select(
    "ALGO", "WTZR", "KOUR", "KOKV", "HOB2", "CEBR", "HRAO", "ONSA", "NRC1", "MDVJ", "KHAJ"
)
amc2 = esa.select("AMC2").readings
# Each record, what to take off its phase, the pieces to measure within, and the averaging times.
CASES = [(galileo, 0, 1, [30, 300, 3000]), (stations, amc2, 3, [300, 1200, 7200])]

rows = {}
for record, outside, pieces, taus in CASES:
    clocks = ts.fit_clocks(record.readings, record.dt, names=record.names)
    steadiest = clocks.names[np.argmin(clocks.allan_variance(record.dt))]
    phases = {"best single clock": record.readings}
    for name in REALISABLE:
        tv = 300.0 if takes(name, "tv") else None
        algorithm = build(
            name, clocks, ts.Guard(), tv=tv, reference=steadiest if name == "two-stage" else None
        )
        phases[name] = algorithm(record.readings, record.dt).phase[:, None]
    for name, phase in phases.items():
        series = np.reshape(phase - outside, (pieces, -1, phase.shape[1])).swapaxes(0, 1)
        values = np.sqrt(np.mean(ts.oadev(series, record.dt, taus).value ** 2, axis=1))
        rows.setdefault(name, []).extend(np.nanmin(values, axis=1) * 1e15)
for name, values in rows.items():
    print(f"| {name} | " + " | ".join(f"{value:.3g}" for value in values) + " |")
