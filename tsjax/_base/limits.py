"""Limits on what is read. A month of 30 s IGS files is a quarter of the last, or less."""

BYTES = 2**30
LINE = 2**20
CLOCKS = 5000
CELLS = 200_000_000
