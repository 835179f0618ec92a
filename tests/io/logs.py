"""Two clocks, as a logger may write them."""

import datetime

import numpy as np
from numpy.testing import assert_allclose

# Nanoseconds, every five minutes from noon of 9 April 2024, day 100 of that year.
NS = (250 + np.random.default_rng(0).normal(size=(200, 2)).cumsum(axis=0)).round(3)
START, MJD = datetime.datetime(2024, 4, 9, 12), 60409.5


def rows(heading, form, epochs=range(200)):
    """`form` may use the moment `t`, its `mjd`, and `sod`, `hours` and `doy`; `a` and `b` in ns."""

    def row(k):
        t = START + datetime.timedelta(minutes=5 * k)
        sod = 3600 * t.hour + 60 * t.minute
        times = {"mjd": MJD + k / 288, "sod": sod, "hours": sod / 3600, "s": 300 * k}
        times |= {"day": int(times["mjd"] + 1e-9), "doy": int(f"{t:%j}") + sod / 86400}
        a, b = NS[k]
        return form.format(t=t, k=k, a=a, b=b, us=a / 1e3, sec=a / 1e9, **times)

    return "".join(f"{line}\n" for line in [heading, *map(row, epochs)] if line)


def assert_holds(record, columns=1, mjd=MJD):
    assert record.dt == 300 and abs(record.mjd[0] - mjd) < 1e-6
    assert_allclose(record.readings, NS[:, :columns] * 1e-9, rtol=1e-12)
