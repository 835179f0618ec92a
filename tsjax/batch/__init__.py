"""Monte Carlo studies, in tiles, over devices and processes."""
