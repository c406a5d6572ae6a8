"""LLVM's spelling of types, constants and operations. None of it belongs to one kind of CPU."""

import struct
from collections.abc import Sequence

import numpy as np

from pymc_mala._backend.context import UnsupportedError

_TYPES = {"bool": "i1", "float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"i{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}

# {r} is the result, {t} the operands' type, {b} that of their comparison and {s} an intrinsic's
# suffix. No liberty is taken with floats.
_FLOAT = {
    **{op: f"{{r}} = f{op} {{t}} {{0}}, {{1}}" for op in ("add", "sub", "mul")},
    "div": "{r} = fdiv {t} {0}, {1}",
    "rem": "{r} = frem {t} {0}, {1}",
    "neg": "{r} = fneg {t} {0}",
    **{
        op: f"{{r}} = fcmp {test} {{t}} {{0}}, {{1}}"
        for op, test in {"lt": "olt", "le": "ole", "eq": "oeq", "ne": "une"}.items()
    },
    **{
        op: f"{{r}}.a = fcmp {test} {{t}} {{0}}, {{1}}\n"
        "{r}.b = select {b} {r}.a, {t} {0}, {t} {1}\n"
        "{r}.c = fcmp uno {t} {0}, {0}\n"
        "{r} = select {b} {r}.c, {t} {0}, {t} {r}.b"
        for op, test in {"max": "ogt", "min": "olt"}.items()
    },
}
_WHOLE = {
    **{op: f"{{r}} = {op} {{t}} {{0}}, {{1}}" for op in ("add", "sub", "mul", "and", "or", "xor")},
    **{op: f"{{r}} = icmp {op} {{t}} {{0}}, {{1}}" for op in ("eq", "ne")},
    "neg": "{r} = sub {t} zeroinitializer, {0}",
    "shl": "{r} = shl {t} {0}, {1}",
    "shr": "{r} = lshr {t} {0}, {1}",
}


def _by_sign(sign: str) -> dict[str, str]:
    return _WHOLE | {
        **{op: f"{{r}} = icmp {sign}{op} {{t}} {{0}}, {{1}}" for op in ("lt", "le")},
        **{op: f"{{r}} = {sign}{op} {{t}} {{0}}, {{1}}" for op in ("div", "rem")},
    }


# By the first letter of a type's name.
TEMPLATES = {"f": _FLOAT, "i": _by_sign("s"), "u": _by_sign("u"), "b": _by_sign("u")}
INTRINSICS = {
    "f": {op: op for op in ("sqrt", "floor", "ceil", "trunc", "rint", "round", "copysign")}
    | {"abs": "fabs", "fmuladd": "fmuladd"},
    "i": {"max": "smax", "min": "smin"},
    "u": {"max": "umax", "min": "umin"},
    "b": {},
}


def type_of(dtype: str, lanes: int = 0) -> str:
    """Return a scalar's type, or a vector's."""
    if dtype not in _TYPES:
        raise UnsupportedError(f"has values of type {dtype}")
    return f"<{lanes} x {_TYPES[dtype]}>" if lanes else _TYPES[dtype]


def in_memory(dtype: str) -> str:
    """Return the type that is stored for another."""
    return "uint8" if dtype == "bool" else dtype


def suffix(dtype: str, lanes: int) -> str:
    """Return what follows an intrinsic's name for a type."""
    scalar = f"f{dtype[5:]}" if dtype[0] == "f" else type_of(dtype)
    return f"v{lanes}{scalar}" if lanes else scalar


def literal(number: float, dtype: str) -> str:
    """Return a constant."""
    if dtype[0] == "f":
        return "0x" + struct.pack(">d", number).hex()
    if dtype == "bool":
        return "true" if number else "false"
    half = 2 ** (8 * np.dtype(dtype).itemsize - 1)
    return str((int(number) + half) % (2 * half) - half)


def vector(numbers: Sequence[float], dtype: str) -> str:
    """Return a vector of constants."""
    return "<" + ", ".join(f"{type_of(dtype)} {literal(x, dtype)}" for x in numbers) + ">"


def conversion(source: str, result: str) -> str:
    """Return the instruction that converts between two types, of which the second is no bool."""
    widens = source == "bool" or np.dtype(source).itemsize < np.dtype(result).itemsize
    if source[0] == "f":
        return {"f": "fpext" if widens else "fptrunc", "i": "fptosi", "u": "fptoui"}[result[0]]
    if result[0] == "f":
        return "sitofp" if source[0] == "i" else "uitofp"
    if widens:
        return "sext" if source[0] == "i" else "zext"
    return "bitcast" if type_of(source) == type_of(result) else "trunc"
