"""The driver, the guard, and one file for each algorithm."""
