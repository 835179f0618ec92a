"""A node as a statement of C: on vectors of several runs for a CPU, or on one run for a GPU."""

import functools

import numpy as np

from tsjax._kernel.graph import BOOL, Graph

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
#define PICK(bits, mask, a, b) (AS(i##bits, mask) < 0 ? a : b)
#define LANE(x) (x)[lane]
#define PLACE(i, n, k, length) ((run * length + k) * n + i)
#define TAPE(T, slot, i) (*(T*)(tape.data + ((long long)(slot) * CELLS + i) * LANES))
#define ALL(mask) __builtin_reduce_and((mask) < 0)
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
# The guard and a network take these for each clock and epoch, and C has none for vectors.
# With x = 2ᵉ m and s = (m − 1)/(m + 1), ln m = 2 artanh s. With x = k ln 2 + r, eˣ = 2ᵏ eʳ.
_FUNCTIONS = """
auto log32 = [](f32 x) {
    const auto bits = (i32)x - 0x3f3504f3;
    const f32 e = AS(f32, bits >> 23), f = (f32)((bits & 0x7fffff) + 0x3f3504f3) - 1.f;
    const f32 s = f / (2.f + f), z = s * s;
    const f32 series = z * (2.f / 3 + z * (2.f / 5 + z * (2.f / 7 + z * (2.f / 9))));
    const f32 y = e * 0.693359375f + (f - (s * (f - series) + e * 2.12194440e-4f));
    const f32 inf = f32{} + __builtin_inff();
    return x >= 0x1p-126f ? (x < inf ? y : x) : (x > -0x1p-126f ? -inf : inf - inf);
};
auto log64 = [](f64 x) {
    const i64 bits = (i64)((u64)x - 0x3fe6a09e667f3bcd);
    const f64 e = AS(f64, AS(i32, bits >> 52));
    const f64 f = (f64)((bits & 0xfffffffffffff) + 0x3fe6a09e667f3bcd) - 1.;
    const f64 s = f / (2. + f), z = s * s, inf = f64{} + __builtin_inf();
    f64 series = {};
    _Pragma("unroll") for (int n = 21; n > 1; n -= 2) series = z * (series + 2. / n);
    const f64 y = e * LN2_HIGH + (f - (s * (f - series) - e * LN2_LOW));
    return x >= 0x1p-1022 ? (x < inf ? y : x) : (x > -0x1p-1022 ? -inf : inf - inf);
};
auto expm1_of_rest = [](f64 x, u64& k) {
    const f64 shifted = x * 1.4426950408889634 + 0x1.8p52, whole = shifted - 0x1.8p52;
    const f64 r = x - whole * LN2_HIGH - whole * LN2_LOW;
    k = (u64)shifted - 0x4338000000000000;
    f64 series = {};
    double term = 1. / 6227020800;
    _Pragma("unroll") for (int n = 13; n > 1; term *= n--) series = r * (series + term);
    return r + r * series;
};
auto exp64 = [=](f64 x) {
    u64 k;
    const f64 rest = expm1_of_rest(x < -750. ? f64{} - 750. : x > 750. ? f64{} + 750. : x, k);
    const u64 half = (k + 2046) >> 1;
    return (1. + rest) * (f64)(half << 52) * (f64)((k + 2046 - half) << 52);
};
auto tanh64 = [=](f64 x) {
    u64 k;
    const f64 size = FABS(64, x), rest = expm1_of_rest(size > 40. ? f64{} - 80. : -2. * size, k);
    const f64 power = (f64)((k + 1023) << 52), u = power * rest + (power - 1.);
    return (x < 0. ? u : -u) / (2. + u);
};
auto exp32 = [=](f32 x) { return AS(f32, exp64(AS(f64, x))); };
auto tanh32 = [=](f32 x) { return AS(f32, tanh64(AS(f64, x))); };
"""
_COMMON = """
#define SCALAR32(name) name##f
#define SCALAR64(name) name
#define EACH(...) for (int lane = 0; lane < LANES; lane++) { __VA_ARGS__; }
#define LN2_HIGH 0x1.62e42feep-1
#define LN2_LOW 0x1.a39ef35793c76p-33
"""


def print_definitions(vectors: bool) -> str:
    """The macros, types and functions that statements use."""
    types = [f"TYPE({name_type(dtype)}, {name})" for dtype, name in TYPES.items() if dtype != BOOL]
    return "\n".join([_VECTORS if vectors else _THREADS, _COMMON, *types, _FUNCTIONS * vectors])


def print_statement(graph: Graph, number: int, vectors: bool) -> str:
    operation, dtype, operands, _ = graph.nodes[number]
    kind, bits, names = name_type(dtype), 8 * dtype.itemsize, [f"v{n}" for n in operands]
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
        case "log" | "exp" | "tanh" if vectors:
            value = f"{operation}{bits}({a})"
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
def name_type(dtype: np.dtype) -> str:
    return f"{dtype.kind}{8 * dtype.itemsize}"
