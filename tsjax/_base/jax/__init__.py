"""What every folder needs of JAX's own settings. Check these files and `_kernel` at a new release.

| file | why it exists | what makes it needless |
|---|---|---|
| `compiling` | Options that halve the compile time of 0.10, and the test for an eager call. | 0.11 gets no options. The test needs a public one in JAX. |
| `settings` | Those, and a quicker small loop, as flags for the whole process of a command. | 0.11, where it sets no flag. |
| `meshes` | Loops and branches refuse a carry whose sharding changes. | A release that widens such types by itself. |
| `exporting` | `jax.export` cannot write the static fields of an Equinox module. | A release of Equinox that registers its modules. |
| `contexts` | A context that JAX is told of makes it forget all its traces. | A release where it does not. |
| `snapshots` | `jit` keeps the trace of a function whose variables have changed. | Nothing. |
"""  # noqa: E501
