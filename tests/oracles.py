"""Slow, plain, dense NumPy versions of the simulation and of every algorithm, in SI units."""

import numpy as np
from scipy.linalg import block_diag


def terms(clocks, *names):
    size = len(clocks)
    values = (getattr(clocks, name) for name in names)
    return [np.zeros(size) if value is None else np.asarray(value) for value in values]


def matrices(clocks, *names):
    """Each term as a dense covariance, with what the clocks share."""
    own = [np.diag(values) for values in terms(clocks, *names)]
    if clocks.shared is None:
        return own
    g = np.asarray(clocks.coupling)
    return [a + g @ b @ g.T for a, b in zip(own, matrices(clocks.shared, *names), strict=True)]


def best_weights(covariance):
    solved = np.linalg.solve(covariance, np.ones(len(covariance)))
    return solved / solved.sum()


def step_covariance(q1, q2, q3, t):
    return np.array(
        [
            [q1 * t + q2 * t**3 / 3 + q3 * t**5 / 20, q2 * t**2 / 2 + q3 * t**4 / 8, q3 * t**3 / 6],
            [q2 * t**2 / 2 + q3 * t**4 / 8, q2 * t + q3 * t**3 / 3, q3 * t**2 / 2],
            [q3 * t**3 / 6, q3 * t**2 / 2, q3 * t],
        ]
    )


def transition(t, states):
    return np.array([[1, t, t**2 / 2], [0, 1, t], [0, 0, 1]])[:states, :states]


def simulate(seed, clocks, epochs, t):
    """White, random-walk and measurement noise, with two draws a step."""
    rng, columns = np.random.default_rng(seed), []
    for q1, q2, r, x0, y0, d in zip(
        *terms(clocks, "wfm", "rwfm", "wpm", "phase", "frequency", "drift"), strict=True
    ):
        white, walk, extra, error = rng.standard_normal((4, epochs))
        kicks = np.sqrt(q2 * t) * walk
        steps = (np.cumsum(kicks) - kicks / 2) * t + np.sqrt(q2 * t**3 / 12) * extra
        phase = np.r_[0, np.cumsum(steps + np.sqrt(q1 * t) * white)[:-1]]
        time = np.arange(epochs) * t
        columns.append(phase + x0 + y0 * time + d * time**2 / 2 + np.sqrt(r) * error)
    return np.transpose(columns)


def inverse_weights(variances):
    return 1 / variances / np.sum(1 / variances)


def differences(size):
    """H of equation 10."""
    return np.c_[np.ones(size - 1), -np.eye(size - 1)]


def kalman(readings, phi, q, r, x, p, reduce_predicted=None, reduce_updated=None):
    """Equations 13 to 17 from the second epoch on. Returns phase, offsets and weights."""
    size = readings.shape[1]
    h = np.c_[differences(size), np.zeros((size - 1, len(x) - size))]
    noise = h[:, :size] @ r @ h[:, :size].T
    exact = np.diag(r) == 0
    trust = exact / exact.sum() if exact.any() else best_weights(r)
    offsets, weights = [x[:size]], [np.full(size, np.nan)]
    for row in readings[1:]:
        x, p = phi @ x, phi @ p @ phi.T + q
        p = reduce_predicted(p) if reduce_predicted else p
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + noise)
        x = x + gain @ (h[:, :size] @ row - h @ x)
        p = (np.eye(len(x)) - gain @ h) @ p
        p = (p + p.T) / 2
        p = reduce_updated(p) if reduce_updated else p
        offsets.append(x[:size])
        weights.append(trust @ (np.eye(size) - gain[:size] @ h[:, :size]))
    return (readings - offsets) @ trust, np.array(offsets), np.array(weights)


def first_estimate(first, weights, r):
    """The scale starts at the weighted mean, and the offsets carry the measurement noise."""
    off = np.eye(len(first)) - weights
    return off @ first, off @ r @ off.T


def one_state(readings, clocks, tv):
    q1, q2, r = matrices(clocks, "wfm", "rwfm", "wpm")
    q = q1 * tv + q2 * tv**3 / 3
    x, p = first_estimate(readings[0], best_weights(q), r)
    return kalman(readings, np.eye(len(q)), q, r, x, p)


def ensemble_model(clocks, t, states):
    q1, q2, q3 = matrices(clocks, "wfm", "rwfm", "rrfm")
    # Time in steps keeps the matrices well conditioned.
    blocks = step_covariance(q1 * t, q2 * t**3, q3 * t**5, 1.0)
    q = np.block([[blocks[a, b] for b in range(states)] for a in range(states)])
    return np.kron(transition(1.0, states), np.eye(len(q1))), q


def jones_tryon(readings, clocks, t, states=2, reduction=None):
    phi, q = ensemble_model(clocks, t, states)
    (r,), (y0, d) = matrices(clocks, "wpm"), terms(clocks, "frequency", "drift")
    size = len(r)
    x, p = first_estimate(readings[0], best_weights(q[:size, :size] + r), r)
    x, p = np.r_[x, y0 * t, d * t**2][: len(q)], block_diag(p, np.zeros((len(q) - size,) * 2))
    b = np.kron(np.eye(states), np.ones((size, 1)))

    def brown(p):
        return p - b @ np.linalg.inv(b.T @ np.linalg.solve(p, b)) @ b.T

    def greenhall(p):
        a = np.linalg.solve(p[:size, :size], np.ones(size)) if r.any() else np.ones(size)
        s = block_diag(np.eye(size) - a / a.sum(), np.eye(len(p) - size))
        return s @ p @ s.T

    before = brown if reduction in ("brown", "combined") else None
    after = greenhall if reduction in ("greenhall", "combined") else None
    return kalman(readings, phi, q, r, x, p, before, after)


def rebuilt(series, q1, q2, r, t):
    """Equations 46 and 47, for a difference whose rate is known to start at zero."""
    if q1 == 0:
        return np.zeros(len(series))
    phi, q = transition(t, 2), step_covariance(q1, q2, 0, t)[:2, :2]
    x, p, rates = np.array([series[0], 0]), np.diag([r, 0]), [0]
    for z in series[1:]:
        x, p = phi @ x, phi @ p @ phi.T + q
        gain = p[:, 0] / (p[0, 0] + r)
        x, p = x + gain * (z - x[0]), p - np.outer(gain, p[0])
        rates.append(x[1])
    return np.r_[0, np.cumsum(rates)[:-1] * t]


def two_stage(readings, clocks, t, reference):
    q1, q2, r = terms(clocks, "wfm", "rwfm", "wpm")
    if reference == "ensemble":
        u = inverse_weights(q1 * t + q2 * t**3 / 3 + 3 * r)
    else:
        u = np.zeros(len(r)) if reference is None else np.eye(len(r))[reference]
    carrier, scale = readings @ u, readings @ u
    for j, weight in enumerate(inverse_weights(q2)):
        noise = [np.sum((np.eye(len(r))[j] - u) ** 2 * level) for level in (q1, q2, r)]
        scale = scale + weight * rebuilt(readings[:, j] - carrier, *noise, t)
    return scale


def smoother(readings, clocks, t):
    """Each clock's phase given every difference at every epoch, as one Gaussian conditional."""
    epochs, size = readings.shape
    q1, q2, r = matrices(clocks, "wfm", "rwfm", "wpm")
    low, high = (
        np.minimum.outer(*[np.arange(epochs) * t] * 2),
        np.maximum.outer(*[np.arange(epochs) * t] * 2),
    )
    prior = np.kron(q1, low) + np.kron(q2, low**2 * (3 * high - low) / 6)
    # Nothing is known of the first phases, so only changes since the first epoch are observed.
    h = np.kron(differences(size), np.diff(np.eye(epochs), axis=0))
    errors = np.kron(r, np.eye(epochs))
    seen = h.T @ np.linalg.solve(h @ (prior + errors) @ h.T, h @ readings.T.ravel())
    estimate = ((prior + errors) @ seen).reshape(size, epochs)
    return readings[:, 0] - estimate[0]


def at(readings, clocks, t, kalman_rates, memory=20 * 86400.0):
    """AT1, or AT2 while it sees no frequency step."""
    q1, q2, y = terms(clocks, "wfm", "rwfm", "frequency")
    e2, p = q1 * t + q2 * t**3 / 3, np.zeros(len(y))
    m = (np.sqrt(1 / 3 + 4 * (3 * q1 / q2) / (3 * t**2)) - 1) / 2
    phase = [inverse_weights(e2) @ readings[0]]
    x = readings[0] - phase[0]
    for row in readings[1:]:
        w = inverse_weights(e2 + p * t**2)
        phase.append(w @ (row - x - y * t))
        error, x = row - phase[-1] - x - y * t, row - phase[-1]
        if kalman_rates:
            gain = p / (p + e2 / t**2)
            y, p = y + gain * error / t, (1 - gain) * p + q2 * t
        else:
            y = (m * y + (y + error / t)) / (m + 1)
        e2 = (memory / t * e2 + error**2 / (1 - w)) / (memory / t + 1)
    return np.array(phase)


def capped(weights, most):
    for _ in weights:
        over = weights >= most
        weights = np.where(over, most, weights * (1 - most * over.sum()) / weights[~over].sum())
    return weights


def algos(readings, clocks, t, length):
    """For a complete record of whole intervals. The first epoch opens the first interval."""
    q1, q2 = terms(clocks, "wfm", "rwfm")
    size, tau = len(q1), length * t
    modelled = 2 * (q1 / tau + q2 * tau / 3)
    frequencies = np.diff(readings, axis=0, prepend=np.nan) / t
    time = (np.arange(length) - (length - 1) / 2)[:, None] / length
    history, drift, scale = [], np.zeros(size), []

    def weights_from(squares, trusted):
        recency = np.arange(12, 0, -1)[: len(squares)]
        variance = recency @ np.array(squares[:12]) / recency.sum() if trusted else modelled
        return capped(inverse_weights(variance), 4 / size)

    first = inverse_weights(q1 * t + q2 * t**3 / 3)
    for n, block in enumerate(frequencies.reshape(-1, length, size)):
        mean = np.nanmean(block, axis=0)
        w = weights_from(history, n >= 5)
        if n == 0:
            rate = predicted = mean - first @ mean
        else:
            predicted = rate + drift
            for _ in range(4):
                squares = [(mean - predicted - w @ (mean - predicted)) ** 2 / (1 - w), *history]
                w = weights_from(squares, n >= 5)
            history, rate = squares, mean - w @ (mean - predicted)
        scale.append((block - predicted - drift * time) @ w)
        drift = drift + (rate - predicted) / min(max(n, 1), 12)
    return first @ readings[0] + np.nancumsum(np.concatenate(scale)) * t


def low_passes(coefficients, gains, readings):
    """Minimax as filters: the sum of each clock's `Σ c (1 − ρ) / (1 − ρ z⁻¹)`."""
    held, phase = np.zeros_like(coefficients), []
    for row in readings:
        held += gains * (row[:, None] - held)
        phase.append(np.sum(coefficients * held))
    return np.array(phase)


def least_worst_ratio(clocks, t, steps, gains):
    """A lower bound on any such filters' worst deviation over the envelope, by brute force."""
    q1, q2, floor = terms(clocks, "wfm", "rwfm", "ffm")
    f = (np.arange(2**18) + 0.5) / 2**19
    s = 2 * np.sin(np.pi * f)[:, None]
    spectra = q1 * t * s**2 + floor * t**2 * s * np.pi / np.log(4) + q2 * t**3 * (1 - s**2 / 6)
    basis = gains / (1 - (1 - gains) * np.exp(-2j * np.pi * f)[:, None])
    forms = []
    for m in steps:
        weighted = spectra * ((np.sin(np.pi * f * m) / np.sin(np.pi * f)) ** 4)[:, None]
        own = np.array([((basis.T * w) @ basis.conj()).real for w in weighted.T])
        forms.append(own * np.sum(1 / weighted.sum(axis=0)))
    emphasis = np.full(len(steps), 1 / len(steps))
    for _ in range(300):
        inverses = np.linalg.inv(np.tensordot(emphasis, forms, 1) + 1e-12 * np.eye(len(gains)))
        c = inverses @ np.linalg.inv(inverses.sum(axis=0))[:, 0]
        ratios = np.einsum("ia,miab,ib->m", c, forms, c)
        bound, emphasis = emphasis @ ratios, emphasis * ratios / (emphasis @ ratios)
    return np.sqrt(bound)
