"""Losses, gradient descent on them, and fits of the clock model."""
