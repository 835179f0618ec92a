"""The next correction of a measured clock: to its reference, to a run's scale, or to UTC."""
