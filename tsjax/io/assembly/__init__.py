"""From samples to a record: joining files, the grid, pairs, and phase from frequencies."""
