"""The minimum-variance scale of a finished record."""

import dataclasses
from typing import Any, ClassVar

from tsjax.algorithms._adjoint import backward, forward
from tsjax.algorithms._bank import filtered, new_bank
from tsjax.algorithms._minimax import band
from tsjax.algorithms._priors import prior
from tsjax.algorithms._spectral import correction
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step, limits


class Smoother(AbstractAlgorithm):
    """Estimate each clock's phase from all differences, past and future.

    The scale reaches `physical_limit` at every τ at once. Without flicker and periodic terms this
    is a Kalman smoother, exact through gaps, whose memory grows as epochs × N². With either,
    `Minimax` runs forward, and each Fourier frequency is then weighted by the clocks' spectra, in
    memory linear in N. Its `weights` are those of the forward pass.
    """

    clocks: Clocks
    _: dataclasses.KW_ONLY
    guard: Guard | None = None

    causal: ClassVar[bool] = False

    def init(self, clocks: Clocks) -> Any:
        if self._is_spectral():
            return new_bank(clocks, band(None, clocks.wfm[0]), self.guard)
        return prior(clocks, 2)

    def step(self, state: Any, epoch: Epoch) -> tuple[Any, Step]:
        if not self._is_spectral():
            return forward(state, epoch)
        state, step, moved = filtered(state, epoch, band(None, epoch.dt))
        return state, Step(step.advance, step.weights, info=moved)

    def finish(self, steps: Step, clocks: Clocks, dt: Any) -> Step:
        if not self._is_spectral():
            return backward(steps, clocks)
        most = None if self.guard is None else limits(self.guard, clocks.wfm.dtype)[1]
        return Step(steps.advance + correction(steps.info, clocks, most), steps.weights)

    def _is_spectral(self) -> bool:
        return self.clocks.ffm is not None or self.clocks.period is not None
