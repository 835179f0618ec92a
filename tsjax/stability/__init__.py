"""Deviations, their confidence intervals, and the limits of an ensemble."""
