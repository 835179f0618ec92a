"""A loop over epochs as one kernel, with its state in registers.

`graph` holds a step as scalar operations, and `arithmetic` gives those XLA's meaning. `quiet` finds
a shorter step for the usual epoch, `source` prints the loop as C, and `warp` compiles it.
`launch` runs it on JAX's arrays.
"""
