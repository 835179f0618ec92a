"""A study as plain loops under Numba, on every core: each ensemble in turn is simulated, filtered
and measured. Time is in steps, and there are three clocks, whose rates start at zero.

The guard here knows only outliers. Where two clocks disagree by five standard deviations, it drops
the one that is further from the third. It has no steps, events or settling.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract", "reassoc", "arcp"})


@compiled
def simulate(rng, q1, q2, epochs, chance):
    """`chance` is that of a dropout, and that of an outlier of 20 standard deviations."""
    readings = np.empty((epochs, 3))
    for i in range(3):
        phase = rate = 0.0
        white, walk = np.sqrt(q1[i] + q2[i] / 12), np.sqrt(q2[i])
        for k in range(epochs):
            readings[k, i] = phase
            draw = rng.random() if chance > 0 else 1.0
            if k > 0 and draw < 2 * chance:
                readings[k, i] = np.nan if draw < chance else phase + 20 * white
            kick = walk * rng.standard_normal()
            phase += rate + kick / 2 + white * rng.standard_normal()
            rate += kick
    return readings


@compiled
def apart(errors, variances, i, j):
    return (errors[i] - errors[j]) ** 2 / (variances[i] + variances[j])


@compiled
def screen(errors, variances, good):
    ab, bc, ca = (
        apart(errors, variances, 0, 1),
        apart(errors, variances, 1, 2),
        apart(errors, variances, 2, 0),
    )
    for i in range(3):
        good[i] = not np.isnan(errors[i])
    if ab > 25 or bc > 25 or ca > 25:
        good[0 if bc <= min(ab, ca) else 1 if ca <= ab else 2] = False


@compiled
def mean(readings, weights):
    phase = np.empty(len(readings))
    for k, (a, b, c) in enumerate(readings):
        phase[k] = weights[0] * a + weights[1] * b + weights[2] * c
    return phase


@compiled
def one_state(readings, q1, weights):
    """The basic equation, with one exponential filter for every rate."""
    phase, good, errors = np.zeros(len(readings)), np.ones(3, np.bool_), np.zeros(3)
    offsets, rates, variances = np.zeros(3), np.zeros(3), q1.copy()
    for k in range(1, len(readings)):
        for i in range(3):
            offsets[i] += rates[i]
            variances[i] = 2 * variances[i] + q1[i]
            errors[i] = readings[k, i] - offsets[i]
        screen(errors, variances, good)
        total = share = 0.0
        for i in range(3):
            if good[i]:
                total, share = total + weights[i] * errors[i], share + weights[i]
        phase[k] = total / share if share else phase[k - 1]
        for i in range(3):
            if good[i]:
                offsets[i] += errors[i] - phase[k]
                rates[i] += (errors[i] - phase[k]) / 8
                variances[i] = q1[i] / 4
    return phase


@compiled
def kred(readings, q1, q2):
    """Phases and rates, updated by one difference at a time, and Greenhall's reduction."""
    phase, good, errors = np.zeros(len(readings)), np.ones(3, np.bool_), np.zeros(3)
    x, p, gain, variances = np.zeros(6), np.zeros((6, 6)), np.zeros(6), np.zeros(3)
    for k in range(1, len(readings)):
        for i in range(3):
            for j in range(6):
                p[i, j] += p[i + 3, j]
        for i in range(3):
            for j in range(6):
                p[j, i] += p[j, i + 3]
            p[i, i] += q1[i] + q2[i] / 3
            p[i, i + 3] += q2[i] / 2
            p[i + 3, i] += q2[i] / 2
            p[i + 3, i + 3] += q2[i]
            x[i] += x[i + 3]
            errors[i], variances[i] = readings[k, i] - x[i], p[i, i]
        screen(errors, variances, good)
        first = good.argmax()
        for i in range(first + 1, 3):
            if good[i]:
                for j in range(6):
                    gain[j] = p[j, i] - p[j, first]
                inverse = 1 / (gain[i] - gain[first])
                innovation = readings[k, i] - readings[k, first] - x[i] + x[first]
                for j in range(6):
                    x[j] += gain[j] * inverse * innovation
                    for n in range(6):
                        p[j, n] -= gain[j] * gain[n] * inverse
        phase[k] = readings[k, first] - x[first] if good[first] else phase[k - 1]
        for j in range(6):
            gain[j] = p[first, j]
        for i in range(3):
            for j in range(6):
                p[i, j] -= gain[j]
        for j in range(6):
            common = p[j, first]
            for i in range(3):
                p[j, i] -= common
    return phase


@compiled
def allan_variance(phase, m):
    total, first, second, third = 0.0, phase[: -2 * m], phase[m:-m], phase[2 * m :]
    for k in range(len(first)):
        total += (third[k] - 2 * second[k] + first[k]) ** 2
    return total / (2 * m**2 * len(first))


@compiled
def variances_of(rng, q1, q2, weights, ensembles, epochs, chance, with_kred):
    total = np.zeros(12)
    for _ in range(ensembles):
        readings = simulate(rng, q1, q2, epochs, chance)
        if with_kred:
            phase = kred(readings, q1, q2)
        else:
            phase = one_state(readings, q1, weights) if chance else mean(readings, weights)
        for octave in range(12):
            total[octave] += allan_variance(phase, 2**octave)
    return total / ensembles


def study(q1, q2, weights, ensembles, *settings):
    """The Allan deviation at twelve octaves."""
    cores = os.cpu_count()

    def share(seed):
        rng = np.random.Generator(np.random.SFC64(seed))
        return variances_of(rng, q1, q2, weights, ensembles // cores, *settings)

    with ThreadPoolExecutor(cores) as pool:
        return np.sqrt(np.mean(list(pool.map(share, range(cores))), axis=0))
