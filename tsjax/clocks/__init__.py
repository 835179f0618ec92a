"""The noise model of a clock, presets and simulation."""
