"""Our pytrees in `jax.export`, which writes only the types that it has been told of."""

import ast
import contextlib
from typing import Any

import equinox as eqx
import jax


def register_types(*kinds: type) -> None:
    """Named tuples, and modules whose static fields are plain values."""
    for kind in kinds:
        name = f"{kind.__module__}.{kind.__qualname__}"
        # JAX refuses a type that it already knows.
        with contextlib.suppress(ValueError):
            if issubclass(kind, tuple):
                jax.export.register_namedtuple_serialization(kind, serialized_name=name)
            else:
                jax.export.register_pytree_node_serialization(
                    kind, serialized_name=name, serialize_auxdata=_write, deserialize_auxdata=_read
                )


def register_types_in(tree: Any) -> None:
    """Those of tsjax. A user's own are the user's to name."""

    def visit(node: Any) -> bool:
        if type(node).__module__.startswith("tsjax."):
            register_types(type(node))
        return False

    jax.tree.leaves(tree, is_leaf=visit)


class _Empty(eqx.Module):
    pass


def _write(static: tuple[Any, ...]) -> bytes:
    """Equinox puts an entry of its own before the static fields."""
    return repr(static[1:]).encode()


def _read(data: bytes) -> tuple[Any, ...]:
    _, own = jax.tree_util.default_registry.flatten_one_level(_Empty())
    return *own, *ast.literal_eval(data.decode())
