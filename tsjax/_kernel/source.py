"""A program as C: its loops over epochs, and its buffers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from tsjax._kernel.graph import BOOL
from tsjax._kernel.program import Leaf, Loop, Program, list_nodes
from tsjax._kernel.quiet import Quiet
from tsjax._kernel.statements import TYPES, name_type, print_definitions, print_statement

_KERNEL = """
if (thread % LANES) return;
#define EACH_RUN(...) EACH(const long long run = thread + lane < runs ? thread + lane : runs - 1; __VA_ARGS__)
#define CELLS {cells}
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
        {quiet}
        const int k = {reverse} ? length - 1 - turn : turn;
        {row}
        {whole}
    }}
    EACH_RUN(for (int k = 0; k < length; k++) {{ {write} }})
}}
}}"""
# A loop of its own keeps its numbers in registers. After a few misses in a row, it is tried only
# now and then.
_QUIET = """
if (quiet) {{
    for (; turn < length; turn++) {{
        const int k = {reverse} ? length - 1 - turn : turn;
        {row}
        {operations}
        if (__builtin_expect(!ALL(v{held}), 0)) break;
        {commit}
        misses = 0;
    }}
    if (turn == length) break;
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
            nodes = list_nodes(leaves[i] for i in places)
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
    for number in (needed := graph.list_needed(results)):
        if varying.intersection(graph.nodes[number].operands):
            varying.add(number)

    def compute(numbers: Iterable[int]) -> str:
        steps = (n for n in numbers if graph.nodes[n].operation != "input")
        return "\n".join(print_statement(graph, n, vectors) for n in steps)

    def each_epoch(results: list[int]) -> str:
        return compute(n for n in graph.list_needed(results) if n in varying)

    def kind(number: int) -> str:
        return name_type(graph.dtype(number))

    def cells(slot: str) -> dict[int, str]:
        return {n: f"TAPE({kind(n)}, {slot}, {i})" for i, n in enumerate(program.forward.state)}

    def sweep(loop: Loop, quiet: Quiet | None, before: list[str]) -> str:
        rows = [(b, i, n) for b in read if b.by_epoch for i, n in enumerate(b.nodes)]
        rows = [(b, i, n) for b, i, n in rows if n in loop.row]
        places = [(b, i) for b in written if b.by_epoch for i in range(len(b.nodes))]
        blocks = [f"{kind(n)} row{n}[BLOCK];" for _, _, n in rows]
        blocks += [f"{kind(n)} result{j}[BLOCK];" for j, n in enumerate(loop.results)]
        row = "\n".join([*before, *(f"const auto v{n} = row{n}[k];" for _, _, n in rows)])
        reverse, trial, ready = int(loop is program.backward), "", ""
        if quiet is not None:
            trial = _QUIET.format(
                reverse=reverse,
                row=row,
                operations=each_epoch([*quiet.loop.after, *quiet.loop.results, quiet.held]),
                held=quiet.held,
                commit=_commit(quiet.loop),
            )
            ready = f"quiet = ALL(v{quiet.ready}) && (misses < 4 || turn == 0);"
        whole = each_epoch([*loop.after, *loop.results, *([quiet.ready] if quiet else [])])
        return _SWEEP.format(
            reverse=reverse,
            blocks="\n".join(blocks),
            read=" ".join(_load(f"row{n}[k]", b, i) for b, i, n in rows),
            row=row,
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
    return print_definitions(vectors) + _KERNEL.format(
        cells=len(program.forward.state),
        declarations="\n".join(f"{kind(n)} v{n};" for _, _, n in first),
        first=" ".join(_load(f"v{n}", b, i) for b, i, n in first),
        steady=compute(n for n in needed if n not in varying),
        loops=body,
        last=" ".join(_store(f"v{n}", b, i) for b, i, n in last),
    )


def _inputs(program: Program) -> set[int]:
    used = (n for loop in program.loops for n in [*loop.state, *loop.after, *loop.results])
    return {
        n for n in program.graph.list_needed(used) if program.graph.nodes[n].operation == "input"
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
