"""A loop as C: in vectors of several runs for a CPU, or with one run for each thread of a GPU."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tsjax._base.kernel.graph import BOOL, Graph, Loop
from tsjax._base.kernel.quiet import Quiet

TYPES = {
    np.dtype(dtype): name
    for dtype, name in [
        ("?", "bool"),
        ("i1", "signed char"),
        ("i4", "int"),
        ("i8", "long long"),
        ("u1", "unsigned char"),
        ("u4", "unsigned int"),
        ("u8", "unsigned long long"),
        ("f4", "float"),
        ("f8", "double"),
    ]
}
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "quotient": "/"}
_INFIX |= {"and": "&", "or": "|", "xor": "^", "eq": "==", "ne": "!=", "lt": "<", "le": "<="}

# A CPU's arrays are (runs, numbers, epochs). A block of epochs is transposed while it is in the
# cache. A mask is a vector of 0 and −1.
_VECTORS = """
#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
#define BLOCK 16
#define TYPE(name, T) typedef T name __attribute__((vector_size(sizeof(T) * LANES)));
#define AS(T, x) __builtin_convertvector(x, T)
#define PICK(bits, mask, a, b) (AS(i##bits, mask) ? a : b)
#define LANE(x) (x)[lane]
#define PLACE(i, n, k, length) ((run * n + i) * length + k)
#define ALL(mask) __builtin_reduce_and(AS(i8, mask))
#define TRUE(x) (-(i64{} + 1)[0] * (x))
#define SQRT(bits, x) __builtin_elementwise_sqrt(x)
#define FABS(bits, x) __builtin_elementwise_abs(x)
TYPE(b8, long long)
"""
# A GPU's arrays are (numbers, epochs, runs), so that its threads read neighbours.
_THREADS = """
#define LANES 1
#define BLOCK 1
#define TYPE(name, T) typedef T name;
#define AS(T, x) ((T)(x))
#define PICK(bits, mask, a, b) (mask ? a : b)
#define LANE(x) x
#define PLACE(i, n, k, length) (((long long)i * length + k) * runs + run)
#define ALL(mask) (mask)
#define TRUE(x) (x)
#define SQRT(bits, x) SCALAR##bits(sqrt)(x)
#define FABS(bits, x) SCALAR##bits(fabs)(x)
TYPE(b8, bool)
"""
# The guard takes a logarithm for each clock and epoch, and C has none for vectors. With
# x = 2ᵉ m and s = (m − 1)/(m + 1), ln m = 2 artanh s.
_LOG32 = """
auto log32 = [](f32 x) {
    const auto bits = (i32)x - 0x3f3504f3;
    const f32 e = AS(f32, bits >> 23), f = (f32)((bits & 0x7fffff) + 0x3f3504f3) - 1.f;
    const f32 s = f / (2.f + f), z = s * s;
    const f32 series = z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7 + z * (2.f / 9))));
    const f32 y = e * 0.693359375f + (f - (s * (f - series) + e * 2.12194440e-4f));
    const f32 inf = f32{} + __builtin_inff();
    return x >= 0x1p-126f ? (x < inf ? y : x) : (x > -0x1p-126f ? -inf : inf - inf);
};
"""
_LOOP = """
if (thread % LANES) return;
#define SCALAR32(name) name##f
#define SCALAR64(name) name
#define EACH(...) for (int lane = 0; lane < LANES; lane++) {{ __VA_ARGS__; }}
#define EACH_RUN(...) EACH(const long long run = thread + lane < runs ? thread + lane : runs - 1; __VA_ARGS__)
{types}
{declarations}
EACH_RUN({first})
{steady}
bool quiet = false;
int misses = 0;
for (int start = 0; start < epochs; start += BLOCK) {{
    const int length = epochs - start < BLOCK ? epochs - start : BLOCK;
    EACH_RUN(for (int k = 0; k < length; k++) {{ {read} }})
    for (int k = 0; k < length; k++) {{
        {row}
        {quiet}
        {whole}
    }}
    EACH_RUN(for (int k = 0; k < length; k++) {{ {write} }})
}}
EACH_RUN({last})
"""  # noqa: E501
# After a few misses in a row, it is tried only now and then.
_QUIET = """
if (quiet) {{
    {operations}
    if (__builtin_expect(ALL({held}), 1)) {{
        {commit}
        misses = 0;
        continue;
    }}
    misses++;
}}
"""


class Buffer(NamedTuple):
    """An argument of the kernel: the values of these nodes, which are all of one type."""

    role: str
    dtype: np.dtype
    nodes: list[int]

    @property
    def name(self) -> str:
        return f"{self.role}_{_type(self.dtype)}"

    @property
    def by_epoch(self) -> bool:
        return self.role in ("row", "results")


def buffers(loop: Loop) -> tuple[list[Buffer], list[Buffer]]:
    """What the kernel reads, and what it writes."""

    def by_type(role: str, nodes: list[int]) -> list[Buffer]:
        groups = (Buffer(role, t, [n for n in nodes if loop.graph.dtype(n) == t]) for t in TYPES)
        return [group for group in groups if group.nodes]

    read = by_type("first", loop.settings + loop.state) + by_type("row", loop.row)
    return read, by_type("last", loop.last) + by_type("results", loop.results)


def print_loop(loop: Loop, quiet: Quiet | None, vectors: bool) -> str:
    """The body of a function of `thread`, `runs`, `epochs` and the `buffers`."""
    graph, (read, written) = loop.graph, buffers(loop)
    whole = [*loop.after, *loop.results, *([quiet.ready] if quiet else [])]
    short = [*quiet.loop.after, *quiet.loop.results, quiet.held] if quiet else []
    varying = {*loop.state, *loop.row}
    for number in (needed := graph.needed_for(whole + short)):
        if varying.intersection(graph.nodes[number].operands):
            varying.add(number)

    def computed(numbers: Iterable[int]) -> str:
        steps = (n for n in numbers if graph.nodes[n].operation != "input")
        return "\n".join(_statement(graph, n, vectors) for n in steps)

    def each_epoch(results: list[int]) -> str:
        return computed(n for n in graph.needed_for(results) if n in varying)

    def moves(role: str) -> str:
        some = (buffer for buffer in read + written if buffer.role == role)
        return " ".join(_moves(buffer, buffer in read) for buffer in some)

    def commit(step: Loop) -> str:
        pairs = list(zip(step.state, step.after, strict=True))
        lines = [f"const auto next{old} = v{new};" for old, new in pairs]
        for buffer, nodes in zip(written, buffers(step)[1], strict=True):
            if buffer.by_epoch:
                lines += [f"{buffer.name}_block[{i}][k] = v{n};" for i, n in enumerate(nodes.nodes)]
        return "\n".join(lines + [f"v{old} = next{old};" for old, _ in pairs])

    declarations = [f"{_type(graph.dtype(n))} v{n};" for n in loop.settings + loop.state]
    rows = []
    for buffer in (buffer for buffer in read + written if buffer.by_epoch):
        block, kind = f"{buffer.name}_block", _type(buffer.dtype)
        declarations.append(f"{kind} {block}[{len(buffer.nodes)}][BLOCK];")
        if buffer in read:
            rows += [f"const {kind} v{n} = {block}[{i}][k];" for i, n in enumerate(buffer.nodes)]
    trial, ready = "", ""
    if quiet is not None:
        held = f"v{quiet.held}"
        trial = _QUIET.format(operations=each_epoch(short), held=held, commit=commit(quiet.loop))
        ready = f"quiet = ALL(v{quiet.ready}) && (misses < 4 || k == 0);"
    types = [f"TYPE({_type(dtype)}, {name})" for dtype, name in TYPES.items() if dtype != BOOL]
    return (_VECTORS if vectors else _THREADS) + _LOOP.format(
        types="\n".join(types) + _LOG32 * vectors,
        declarations="\n".join(declarations),
        first=moves("first"),
        steady=computed(n for n in needed if n not in varying),
        read=moves("row"),
        row="\n".join(rows),
        quiet=trial,
        whole="\n".join([each_epoch(whole), ready, commit(loop)]),
        write=moves("results"),
        last=moves("last"),
    )


def _moves(buffer: Buffer, inward: bool) -> str:
    """Between one run's place in the buffer and its lane."""
    lines, when = [], "start + k, epochs" if buffer.by_epoch else "0, 1"
    for i, number in enumerate(buffer.nodes):
        stored = f"{buffer.name}.data[PLACE({i}, {len(buffer.nodes)}, {when})]"
        held = f"LANE({buffer.name}_block[{i}][k])" if buffer.by_epoch else f"LANE(v{number})"
        loaded = f"TRUE({stored})" if buffer.dtype == BOOL else stored
        lines.append(f"{held} = {loaded};" if inward else f"{stored} = {held};")
    return " ".join(lines)


def _statement(graph: Graph, number: int, vectors: bool) -> str:
    operation, dtype, operands, _ = graph.nodes[number]
    kind, bits, names = _type(dtype), 8 * dtype.itemsize, [f"v{n}" for n in operands]
    if dtype == BOOL:
        bits = 64
    a, b = (names * 2)[:2] if names else ("", "")
    # Whole numbers wrap round, which C promises only of those without a sign.
    wrapping = [f"AS(u{bits}, {name})" for name in names] if dtype.kind == "i" else names
    match operation:
        case "constant":
            value = _literal(graph.constants[number])
            return f"{kind} v{number}; EACH(LANE(v{number}) = {value})"
        case "cast":
            value = a
        case "neg":
            value = f"-{wrapping[0]}"
        case "add" | "sub" | "mul":
            value = f" {_INFIX[operation]} ".join(wrapping)
        case "select":
            value = f"PICK({bits}, {', '.join(names)})"
        case "max" | "min":
            value = f"{a} != {a} ? {a} : {a} {'>' if operation == 'max' else '<'} {b} ? {a} : {b}"
        case "sqrt" | "fabs":
            value = f"{operation.upper()}({bits}, {a})"
        case "log" if vectors and bits == 32:
            value = f"log32({a})"
        case _ if operation in _INFIX:
            value = f"{a} {_INFIX[operation]} {b}"
        case _:
            call = f"SCALAR{bits}({operation})({', '.join(f'LANE({name})' for name in names)})"
            return f"{kind} v{number}; EACH(LANE(v{number}) = {call})"
    return f"const {kind} v{number} = AS({kind}, {value});"


def _literal(value: np.generic) -> str:
    if value.dtype == BOOL:
        return f"TRUE({int(value)})"
    if value.dtype.kind != "f":
        return f"({TYPES[value.dtype]}){int(value) % 2**64}ull"
    number = float(value)
    return number.hex() if np.isfinite(number) else f"{np.nan_to_num(np.sign(number))} / 0.0"


@functools.cache
def _type(dtype: np.dtype) -> str:
    return f"{dtype.kind}{8 * dtype.itemsize}"
