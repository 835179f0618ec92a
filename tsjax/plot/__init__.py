"""Figures. Each function draws on `ax`, or on a new figure, and returns the Axes."""

from tsjax.plot._series import phase, weights
from tsjax.plot._sigma_tau import fit, sigma_tau, study
from tsjax.plot._tuning import descent, tuning

__all__ = ["descent", "fit", "phase", "sigma_tau", "study", "tuning", "weights"]
