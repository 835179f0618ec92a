"""A loop over epochs as one kernel, with its state in registers.

`graph` holds a step as scalar operations, and `arithmetic` gives those XLA's meaning. A `program`
has the loops over such steps. `quiet` finds a shorter step for the usual epoch. `statements` and
`source` print a program as C, `warp` compiles that, and `launch` runs it on JAX's arrays.
"""
