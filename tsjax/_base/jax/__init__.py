"""All that depends on a release of JAX. Check these files when a new one comes out.

| file | why it exists | what makes it needless |
|---|---|---|
| `compiling` | Options that halve the compile time of 0.10, and the test for an eager call. | 0.11 gets no options. The test needs a public one in JAX. |
| `kernels` | 0.10 runs a loop of small steps as a call for each operation. | 0.11, where it does nothing. |
| `settings` | The same two, as flags for the whole process of a command. | 0.11, where it sets no flag. |
| `meshes` | Loops and branches refuse a carry whose sharding changes. | A release that widens such types by itself. |
| `exporting` | `jax.export` cannot write the static fields of an Equinox module. | A release of Equinox that registers its modules. |
| `contexts` | A context that JAX is told of makes it forget all its traces. | A release where it does not. |
| `snapshots` | `jit` keeps the trace of a function whose variables have changed. | Nothing. |
| `loops` | A scan becomes a kernel of `_base.kernel` only once JAX compiles it, which takes a primitive. | A release that compiles a whole loop as one kernel. |
| `batches` | It chooses and runs that kernel, from what JAX is compiling for. | The same. |
| `steps`, `passes` | That kernel needs the traced step, and the step of the pass back. | The same. |
| `forms`, `scalars`, `indexing` | It needs them as scalar operations. | The same. |
| `rewriting` | XLA's product of a mask and infinity varies, and batched calls of LAPACK can hang. | A release that mends both. |
| `dependence` | JAX cannot say whether a traced function is linear. | A release with a public test for that. |

`forms` and `dependence` know JAX's operations by name. Any other takes the plain scan.
"""  # noqa: E501
