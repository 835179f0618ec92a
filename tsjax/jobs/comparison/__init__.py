"""Algorithms on a real record, as operated: against its reference, in halves, and predicted."""
