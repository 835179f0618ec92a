"""Faster ways to the result of the scan, and `choose_route`, which picks one.

The scan is the truth. A route serves only a step that it has shown itself equal on, by tracing it.
"""
