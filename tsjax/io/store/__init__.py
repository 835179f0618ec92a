"""Whole writes, and the files that are tsjax's own."""
