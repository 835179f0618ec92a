"""The one-state Kalman time scale (Wu et al. 2016, section 3)."""

from jaxtyping import Array, Float

from tsjax._checks import Numbers, duration
from tsjax.algorithms import _kalman as kalman
from tsjax.algorithms._phase_filter import PhaseFilter, phase_filter, with_rates
from tsjax.clocks import Clocks
from tsjax.engine import AbstractAlgorithm, Epoch, Guard, Step


class OneState(AbstractAlgorithm):
    """A Kalman filter on the phases alone, steadiest at the averaging time `tv`.

    Without measurement noise the gain has a closed form, with weights ∝ 1/Q (equations 44 and
    45), and a step costs O(N). With `clocks.wpm` the full filter runs. `weights` are each clock's
    share of a step, from the gain (24).

    Args:
        clocks: the noise model.
        tv: the virtual sampling interval Tv, in seconds. `None` is the real one.
        guard: handles outliers and steps, and caps the weights.

    Examples:
        >>> clocks = Clocks(wfm=[5e-25, 5e-25, 4.8e-23], rwfm=[3e-35, 3e-35, 1e-36])
        >>> OneState(clocks, tv=100 * 86400)(jnp.zeros((1, 3)), dt=14400).weights.round(4)
        Array([[0.0816, 0.0816, 0.8367]], dtype=float64)
    """

    clocks: Clocks
    tv: Float[Array, ""] | None
    guard: Guard | None

    def __init__(
        self, clocks: Clocks, tv: Numbers | None = None, *, guard: Guard | None = None
    ) -> None:
        self.clocks = clocks
        self.tv = None if tv is None else duration("tv", tv)
        self.guard = guard

    def init(self, clocks: Clocks) -> PhaseFilter | None:
        return None if clocks.wpm is None else phase_filter(len(clocks))

    def step(self, state: PhaseFilter | None, epoch: Epoch) -> tuple[PhaseFilter | None, Step]:
        q = epoch.clocks.phase_variance(epoch.steps(self.tv))  # (44)
        weights = epoch.weights(q)  # (45)
        if state is None:
            return None, Step(weights @ epoch.errors, weights)  # (1), (18)

        state, epoch = with_rates(state, epoch, weights)
        estimate = kalman.predict(state.estimate, q[None, None], epoch)  # (13), (14)
        estimate, step, _ = kalman.update(estimate, epoch, weights)  # (15) to (18), (24)
        # P grows without bound in the common phase, which the gain does not depend on (35).
        common = kalman.common_covariance(estimate.covariance, weights)
        return state._replace(estimate=kalman.without_common(estimate, common)), step
