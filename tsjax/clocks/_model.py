"""The noise model of an ensemble of clocks."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsjax._base.checks import Numbers, finite, floats, non_negative, numpy_for, positive
from tsjax._base.errors import InputError
from tsjax._base.jax.compiling import compiled, promoting
from tsjax._base.words import listed, repeated
from tsjax.clocks._data_sheet import levels
from tsjax.clocks._terms import NOISE, Term, checked_amplitudes, line_power, power_series

# The power of time in the unit of each term that is no noise, beside that of phase.
_TREND = {"phase": 0, "frequency": 1, "drift": 2, "drift_error": 2, "amplitudes": 0}
TERMS = (*NOISE, "phase", "frequency", "drift", "drift_error", "period", "amplitudes")


class Clocks(eqx.Module):
    """An ensemble of independent clocks, after equation 2 of Wu et al. (2016).

    Every term has one entry per clock, and a scalar is broadcast. An optional term that is
    `None` is absent, and costs nothing.

    Args:
        wfm: white frequency noise σ1², in s. Its Allan variance is `wfm / τ`.
        rwfm: random-walk frequency noise σ2², in 1/s. Its Allan variance is `rwfm τ / 3`.
        wpm: the variance of the measurement noise, in s².
        ffm: the flicker floor, as an Allan variance.
        rrfm: random-run frequency noise, in 1/s³.
        phase: the phase at the first epoch, in s.
        frequency: the fractional frequency at the first epoch. `None` simulates as zero, and
            tells a filter that it has to learn the rates.
        drift: the frequency drift, in 1/s. Every algorithm takes it out.
        drift_error: one standard deviation of that, in 1/s. `None` means exact. `simulate` draws
            from it, and filters and predictions allow for it.
        period: of a periodic term of phase, in s.
        amplitudes: of that term, `(clocks, harmonics)`, in s. `simulate` draws their angles.
        names: distinct names; by default C1, C2 and so on.

    Examples:
        >>> clocks = Clocks(wfm=[5e-25, 4.8e-23], rwfm=3e-35, names=["H", "Cs"])
        >>> clocks.allan_variance([1e4, 1e5, 1e6]).shape
        (3, 2)
    """

    wfm: Float[Array, " clocks"]
    rwfm: Float[Array, " clocks"]
    wpm: Float[Array, " clocks"] | None
    ffm: Float[Array, " clocks"] | None
    rrfm: Float[Array, " clocks"] | None
    phase: Float[Array, " clocks"] | None
    frequency: Float[Array, " clocks"] | None
    drift: Float[Array, " clocks"] | None
    period: Float[Array, " clocks"] | None
    amplitudes: Float[Array, "clocks harmonics"] | None
    drift_error: Float[Array, " clocks"] | None
    names: tuple[str, ...] = eqx.field(static=True)
    # After `per_step`, the unit of phase in seconds.
    _unit: Float[Array, ""] | None

    def __init__(
        self,
        wfm: Numbers,
        rwfm: Numbers,
        *,
        wpm: Numbers | None = None,
        ffm: Numbers | None = None,
        rrfm: Numbers | None = None,
        phase: Numbers | None = None,
        frequency: Numbers | None = None,
        drift: Numbers | None = None,
        drift_error: Numbers | None = None,
        period: Numbers | None = None,
        amplitudes: Numbers | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        values = wfm, rwfm, wpm, ffm, rrfm, phase, frequency, drift, drift_error, period
        checks = dict.fromkeys((*NOISE, "drift_error"), non_negative) | {"period": positive}
        terms = {
            term: checks.get(term, finite)(term, value)
            for term, value in zip(TERMS, values, strict=False)
            if value is not None or term in ("wfm", "rwfm")
        }
        if (period is None) != (amplitudes is None):
            raise InputError("A periodic term needs both `period` and `amplitudes`.")
        if isinstance(names, str):
            raise InputError(f"`names` must be a list of names, such as [{names!r}].")
        shapes = {term: value.shape for term, value in terms.items() if value.ndim}
        shapes |= {} if names is None else {"names": (len(names),)}
        lines = None if amplitudes is None else checked_amplitudes(amplitudes)
        shapes |= {} if lines is None or len(lines) == 1 else {"amplitudes": lines.shape[:1]}
        shape = next(iter(shapes.values()), (1,))
        if len(shape) > 1 or (shape == (0,) and names is None) or set(shapes.values()) - {shape}:
            raise InputError(
                f"Every term needs one entry per clock, or one for all, but the shapes are "
                f"{shapes}. Use jax.vmap for a batch of ensembles."
            )
        for term, value in terms.items():
            setattr(self, term, value if value.ndim else _broadcast(value, shape))
        for term in {*TERMS, "_unit"} - set(terms):
            setattr(self, term, None)
        if lines is not None:
            self.amplitudes = _broadcast(lines, (*shape, lines.shape[1]))
        numbered = (f"C{i + 1}" for i in range(shape[0]))
        self.names = tuple(map(str, numbered if names is None else names))

    def __check_init__(self) -> None:
        if twice := repeated(self.names):
            raise InputError(f"`names` must be distinct, but {twice} stand more than once.")

    def __repr__(self) -> str:
        return f"<Clocks {listed(self.names) or '(none)'}, with {', '.join(present_terms(self))}>"

    def __len__(self) -> int:
        return len(self.names)

    def allan_variance(self, tau: Numbers) -> Float[Array, "*taus clocks"]:
        """Each clock's Allan variance at `tau` seconds (equation 3, with the optional terms).

        Random-run noise has no stationary Allan variance, so its Hadamard variance stands in.
        """
        return _variance(self, positive("tau", tau), order=2)

    def hadamard_variance(self, tau: Numbers) -> Float[Array, "*taus clocks"]:
        """Each clock's Hadamard variance at `tau` seconds, which drift does not enter."""
        return _variance(self, positive("tau", tau), order=3)

    @promoting
    def phase_variance(self, time: Any = 1.0) -> Float[Array, " clocks"]:
        """The variance that each clock's phase gathers in `time` (equations 6, 7 and 44).

        Periodic terms count as they do in the Allan variance at τ = `time`, and the error of the
        drift as it does in a prediction.
        """
        return gathered_variance(self, time)

    def replace(self, **terms: Any) -> "Clocks":
        """The same clocks with some terms, or the names, changed."""
        return Clocks(**{name: getattr(self, name) for name in (*TERMS, "names")} | terms)

    def select(self, *names: str) -> "Clocks":
        """The clocks of these names, in this order."""
        if unknown := [name for name in names if name not in self.names]:
            raise InputError(f"The model has no clock {unknown}. It has {list(self.names)}.")
        index = np.array([self.names.index(name) for name in names], dtype=int)
        terms = {term: numpy_for(v).asarray(v)[index] for term, v in present_terms(self).items()}
        return self.replace(**terms, names=names)

    @staticmethod
    def concatenate(*ensembles: "Clocks") -> "Clocks":
        """One ensemble of several. Rates stay known only if every part knows them."""
        terms: dict[str, Any] = {}
        if ensembles and not any(map(len, ensembles)):
            return ensembles[0]
        ensembles = tuple(filter(len, ensembles))
        for term in TERMS:
            values = [getattr(part, term) for part in ensembles]
            if (all if term == "frequency" else any)(value is not None for value in values):
                terms[term] = _stacked(term, values, [len(part) for part in ensembles])
        return Clocks(**terms, names=[name for part in ensembles for name in part.names])

    @staticmethod
    def from_adev(sheets: Mapping[str, Mapping[Any, Any]]) -> "Clocks":
        """Clocks from data sheets: for each name, a mapping from τ in seconds to Allan deviation.

        Examples:
            >>> Clocks.from_adev({"Cs": {1e4: 7e-14, 1e6: 7e-15}}).wfm.round(25)
            Array([4.9e-23], dtype=float64)
        """
        return Clocks.concatenate(
            *(Clocks(**levels(name, sheet), names=[name]) for name, sheet in sheets.items())
        )


@promoting
def gathered_variance(clocks: Clocks, time: Any) -> Any:
    levels = noise_levels(clocks)
    gathered = {term.power: term.gathered * level for term, level in levels if term.gathered}
    drifted = 0.0 if clocks.drift_error is None else (clocks.drift_error * time * time / 2) ** 2
    return power_series(gathered, time) + periodic_power(clocks, time, 2) / 2 + drifted


@compiled
def _variance(clocks: Clocks, tau: Array, order: int) -> Array:
    return sum(variance_by_term(clocks, tau, order).values(), jnp.zeros_like(clocks.wfm))


@promoting
def variance_by_term(clocks: Clocks, tau: Array, order: int = 2) -> dict[str, Array]:
    """Allan's variance (`order=2`) or Hadamard's, by the title of each term that is present."""
    tau, parts = tau[..., None], {}
    for term, level in noise_levels(clocks):
        level = (term.allan if order == 2 else term.hadamard) * level
        parts[term.title] = power_series(
            {abs(term.power - 2): level}, 1 / tau if term.power < 2 else tau
        )
    drifts = [drift for drift in (clocks.drift, clocks.drift_error) if drift is not None]
    if drifts and order == 2:
        parts["drift"] = sum((drift * tau) ** 2 / 2 for drift in drifts)
    if clocks.period is not None:
        parts["periodic"] = periodic_power(clocks, tau, order, tau) / math.factorial(order)
    return parts


def noise_levels(clocks: Clocks) -> list[tuple[Term, Any]]:
    return [
        (term, level)
        for name, term in NOISE.items()
        if (level := getattr(clocks, name)) is not None
    ]


def periodic_power(clocks: Clocks, time: Any, order: int, unit: Any = 1.0) -> Any:
    """What periodic terms add to the mean square of the `order`-th differences over `time`."""
    if clocks.period is None or clocks.amplitudes is None:
        return 0.0
    return line_power(clocks.period, clocks.amplitudes, time, order, unit)


def _stacked(term: str, parts: list[Any], sizes: list[int]) -> Any:
    """A part that lacks the term has none of it, at any period."""
    xp, given = numpy_for(parts), [part for part in parts if part is not None]
    if term == "amplitudes":
        width = max(part.shape[1] for part in given)
        parts = [p if p is None else xp.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts]
    blank = (
        np.zeros(width)
        if term == "amplitudes"
        else xp.asarray(given[0])[0] * float(term == "period")
    )
    filled = [
        xp.stack([blank] * size) if p is None else p for p, size in zip(parts, sizes, strict=True)
    ]
    return xp.concatenate(filled)


def _broadcast(value: Array, shape: tuple[int, ...]) -> Array:
    return floats("a term", numpy_for(value).broadcast_to(value, shape))


def or_zero(term: Any) -> Any:
    return 0.0 if term is None else term


def present_terms(clocks: Clocks) -> dict[str, Array]:
    return {term: value for term in TERMS if (value := getattr(clocks, term)) is not None}


def per_step(clocks: Clocks, dt: Float[Array, ""], unit: Float[Array, ""]) -> Clocks:
    """The same clocks, with time in steps of `dt` and phase in units of `unit`."""
    terms = present_terms(clocks)
    for term, value in terms.items():
        if term == "period":
            terms[term] = jnp.where(value > 0, value / dt, jnp.nan)
            continue
        if term == "drift_error":
            value = jnp.where(value >= 0, value, jnp.nan)
        # One factor at a time, since dt⁵ and unit² can leave the range of float32.
        value = jnp.where(value >= 0, value / unit, jnp.nan) if term in NOISE else value
        for _ in range(NOISE[term].power if term in NOISE else _TREND[term]):
            value = value * dt
        terms[term] = value / unit
    terms["_unit"] = unit
    return eqx.tree_at(
        lambda c: [getattr(c, term) for term in terms],
        clocks,
        [*terms.values()],
        is_leaf=lambda term: term is None,
    )


def unit_of(model: Clocks) -> Float[Array, ""]:
    """Of phase, in seconds."""
    return jnp.ones((), model.wfm.dtype) if model._unit is None else model._unit
