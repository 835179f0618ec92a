"""A program as C: in vectors of several runs for a CPU, or with a thread for each on a GPU."""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tsjax._base.kernel.graph import BOOL, Graph
from tsjax._base.kernel.program import Leaf, Loop, Program, nodes_of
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

# A CPU's arrays are (runs, epochs, numbers). A block of epochs is transposed while it is in the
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
#define PLACE(i, n, k, length) ((run * length + k) * n + i)
#define TAPE(T, slot, i) (*(T*)(tape.data + ((long long)(slot) * CELLS + i) * LANES))
#define ALL(mask) __builtin_reduce_and(AS(i8, mask))
#define TRUE(x) (-(i64{} + 1)[0] * (x))
#define SQRT(bits, x) __builtin_elementwise_sqrt(x)
#define FABS(bits, x) __builtin_elementwise_abs(x)
TYPE(b8, long long)
"""
# A GPU's arrays are (epochs, numbers, runs), so that its threads read neighbours.
_THREADS = """
#define LANES 1
#define BLOCK 1
#define TYPE(name, T) typedef T name;
#define AS(T, x) ((T)(x))
#define PICK(bits, mask, a, b) (mask ? a : b)
#define LANE(x) x
#define PLACE(i, n, k, length) (((long long)(k) * n + i) * runs + run)
#define TAPE(T, slot, i) (*(T*)(tape.data + ((long long)(slot) * CELLS + i) * runs + thread))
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
_KERNEL = """
if (thread % LANES) return;
#define SCALAR32(name) name##f
#define SCALAR64(name) name
#define EACH(...) for (int lane = 0; lane < LANES; lane++) {{ __VA_ARGS__; }}
#define EACH_RUN(...) EACH(const long long run = thread + lane < runs ? thread + lane : runs - 1; __VA_ARGS__)
#define CELLS {cells}
{types}
{declarations}
EACH_RUN({first})
{steady}
{loops}
EACH_RUN({last})
"""  # noqa: E501
_FORWARD = """
const int begin = 0, end = epochs;
{forward}
"""
# The first passes go to the end, and keep the state before each stretch. The others run a stretch
# again, from the last to the first, keep the state before each of its epochs, and go back over it.
_THERE_AND_BACK = """
const int stretches = (epochs + stretch - 1) / stretch;
for (int pass = 0; pass < 2 * stretches - 1; pass++) {{
    const int which = pass < stretches ? pass : 2 * stretches - 2 - pass;
    const int begin = which * stretch, end = epochs - begin < stretch ? epochs : begin + stretch;
    if (pass < stretches) {{ {keep} }} else {{ {restore} }}
    {forward}
    if (pass >= stretches - 1) {backward}
}}
"""
_SWEEP = """{{
bool quiet = false;
int misses = 0;
for (int done = 0; done < end - begin; done += BLOCK) {{
    const int length = end - begin - done < BLOCK ? end - begin - done : BLOCK;
    const int start = {reverse} ? end - done - length : begin + done;
    {blocks}
    EACH_RUN(for (int k = 0; k < length; k++) {{ {read} }})
    for (int turn = 0; turn < length; turn++) {{
        const int k = {reverse} ? length - 1 - turn : turn;
        {row}
        {quiet}
        {whole}
    }}
    EACH_RUN(for (int k = 0; k < length; k++) {{ {write} }})
}}
}}"""
# After a few misses in a row, it is tried only now and then.
_QUIET = """
if (quiet) {{
    {operations}
    if (__builtin_expect(ALL(v{held}), 1)) {{
        {commit}
        misses = 0;
        continue;
    }}
    misses++;
}}
"""


class Buffer(NamedTuple):
    """An argument of the kernel: the values of these nodes, at each epoch or just once."""

    name: str
    dtype: np.dtype
    nodes: list[int]
    by_epoch: bool
    # Where it stands among the program's operands or results. Those that are not `by_epoch` are
    # small, and share one buffer for each type.
    leaves: list[int]


def list_buffers(program: Program) -> tuple[list[Buffer], list[Buffer]]:
    """What the kernel reads, and what it writes."""

    def group(name: str, leaves: dict[int, Leaf]) -> list[Buffer]:
        once = {i: leaf for i, leaf in leaves.items() if not leaf.by_epoch}
        groups = [[i for i, leaf in once.items() if leaf.dtype == dtype] for dtype in TYPES]
        groups += [[i] for i in leaves if i not in once]
        found: list[Buffer] = []
        for places in filter(None, groups):
            dtype, _, by_epoch = leaves[places[0]]
            nodes = nodes_of(leaves[i] for i in places)
            found.append(Buffer(f"{name}{len(found)}", dtype, nodes, by_epoch, places))
        return found

    needed = _inputs(program)
    read = {i: x for i, x in enumerate(program.operands) if needed.intersection(x.nodes.flat)}
    written = {i: x for i, x in enumerate(program.results) if x.nodes.size}
    return group("given", read), group("found", written)


def print_kernel(program: Program, quiets: Sequence[Quiet], vectors: bool) -> str:
    """The body of a function of `thread`, `runs`, `epochs`, `stretch`, the buffers and a `tape`.

    There are no `quiets`, or one for each loop.
    """
    graph, (read, written), loops = program.graph, list_buffers(program), program.loops
    inputs, results = _inputs(program), [n for loop in loops for n in loop.after + loop.results]
    for quiet in quiets:
        results += [*quiet.loop.after, *quiet.loop.results, quiet.ready, quiet.held]
    varying = {n for loop in loops for n in loop.state + loop.row}
    for number in (needed := graph.needed_for(results)):
        if varying.intersection(graph.nodes[number].operands):
            varying.add(number)

    def compute(numbers: Iterable[int]) -> str:
        steps = (n for n in numbers if graph.nodes[n].operation != "input")
        return "\n".join(_statement(graph, n, vectors) for n in steps)

    def each_epoch(results: list[int]) -> str:
        return compute(n for n in graph.needed_for(results) if n in varying)

    def kind(number: int) -> str:
        return _type(graph.dtype(number))

    def cells(slot: str) -> dict[int, str]:
        return {n: f"TAPE({kind(n)}, {slot}, {i})" for i, n in enumerate(program.forward.state)}

    def sweep(loop: Loop, quiet: Quiet | None, before: list[str]) -> str:
        rows = [(b, i, n) for b in read if b.by_epoch for i, n in enumerate(b.nodes)]
        rows = [(b, i, n) for b, i, n in rows if n in loop.row]
        places = [(b, i) for b in written if b.by_epoch for i in range(len(b.nodes))]
        blocks = [f"{kind(n)} row{n}[BLOCK];" for _, _, n in rows]
        blocks += [f"{kind(n)} result{j}[BLOCK];" for j, n in enumerate(loop.results)]
        trial = ready = ""
        if quiet is not None:
            short = each_epoch([*quiet.loop.after, *quiet.loop.results, quiet.held])
            trial = _QUIET.format(operations=short, held=quiet.held, commit=_commit(quiet.loop))
            ready = f"quiet = ALL(v{quiet.ready}) && (misses < 4 || turn == 0);"
        whole = each_epoch([*loop.after, *loop.results, *([quiet.ready] if quiet else [])])
        return _SWEEP.format(
            reverse=int(loop is program.backward),
            blocks="\n".join(blocks),
            read=" ".join(_load(f"row{n}[k]", b, i) for b, i, n in rows),
            row="\n".join([*before, *(f"const auto v{n} = row{n}[k];" for _, _, n in rows)]),
            quiet=trial,
            whole="\n".join([whole, ready, _commit(loop)]),
            write=" ".join(_store(f"result{j}[k]", *places[j]) for j in range(len(loop.results))),
        )

    there, back = [*quiets, None, None][:2]
    if program.backward is None:
        body = _FORWARD.format(forward=sweep(program.forward, there, []))
    else:
        kept = cells("stretch + which").items()
        taped = [(n, x) for n, x in cells("start + k - begin").items() if n in program.backward.row]
        body = _THERE_AND_BACK.format(
            keep=" ".join(f"{cell} = v{n};" for n, cell in kept),
            restore=" ".join(f"v{n} = {cell};" for n, cell in kept),
            forward=sweep(program.forward, there, [f"{cell} = v{n};" for n, cell in taped]),
            backward=sweep(program.backward, back, [f"const auto v{n} = {x};" for n, x in taped]),
        )
    first = [
        (b, i, n) for b in read if not b.by_epoch for i, n in enumerate(b.nodes) if n in inputs
    ]
    last = [(b, i, n) for b in written if not b.by_epoch for i, n in enumerate(b.nodes)]
    types = [f"TYPE({_type(dtype)}, {name})" for dtype, name in TYPES.items() if dtype != BOOL]
    return (_VECTORS if vectors else _THREADS) + _KERNEL.format(
        cells=len(program.forward.state),
        types="\n".join(types) + _LOG32 * vectors,
        declarations="\n".join(f"{kind(n)} v{n};" for _, _, n in first),
        first=" ".join(_load(f"v{n}", b, i) for b, i, n in first),
        steady=compute(n for n in needed if n not in varying),
        loops=body,
        last=" ".join(_store(f"v{n}", b, i) for b, i, n in last),
    )


def _inputs(program: Program) -> set[int]:
    used = (n for loop in program.loops for n in [*loop.state, *loop.after, *loop.results])
    return {
        n for n in program.graph.needed_for(used) if program.graph.nodes[n].operation == "input"
    }


def _commit(loop: Loop) -> str:
    pairs = list(zip(loop.state, loop.after, strict=True))
    lines = [f"const auto next{old} = v{new};" for old, new in pairs]
    lines += [f"result{j}[k] = v{n};" for j, n in enumerate(loop.results)]
    return "\n".join(lines + [f"v{old} = next{old};" for old, _ in pairs])


def _place(buffer: Buffer, index: int) -> str:
    when = "start + k, epochs" if buffer.by_epoch else "0, 1"
    return f"{buffer.name}.data[PLACE({index}, {len(buffer.nodes)}, {when})]"


def _load(name: str, buffer: Buffer, index: int) -> str:
    """From one run's place in the buffer to its lane."""
    stored = _place(buffer, index)
    return f"LANE({name}) = {f'TRUE({stored})' if buffer.dtype == BOOL else stored};"


def _store(name: str, buffer: Buffer, index: int) -> str:
    return f"{_place(buffer, index)} = LANE({name});"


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
