"""From a traced step to a compiled loop, with its state in registers.

These files know JAX's operations by name, so check them when a new release comes out. An operation
that they do not know takes the plain scan.

| file | why it exists | what makes it needless |
|---|---|---|
| `loops` | A scan becomes a kernel only once JAX compiles it, which takes a primitive. | A release that compiles a whole loop as one kernel. |
| `batches` | It chooses and runs that kernel, from what JAX is compiling for. | The same. |
| `steps`, `passes` | That kernel needs the traced step, and the step of the pass back. | The same. |
| `forms`, `scalars`, `indexing` | It needs them as scalar operations. | The same. |
| `small_loops` | 0.10 runs a loop of small steps as a call for each operation. | 0.11, where it does nothing. |
| `rewriting` | XLA's product of a mask and infinity varies, and batched calls of LAPACK can hang. | A release that mends both. |
| `dependence` | JAX cannot say whether a traced function is linear. | A release with a public test for that. |

The rest is free of those details. `graph` holds a step as scalar operations, and `arithmetic` gives
those XLA's meaning. A `program` has the loops over such steps. `quiet` finds a shorter step for the
usual epoch. `statements` and `source` print a program as C, `warp` compiles that, and `launch` runs
it on JAX's arrays.
"""  # noqa: E501
