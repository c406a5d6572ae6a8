"""The table from each Op to the function that translates it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from pytensor.graph.basic import Apply
from pytensor.graph.type import Type

from pymc_mala._backend.tensors import Tensor

_Translate = TypeVar("_Translate", bound=Callable[..., Tensor | Sequence[Tensor]])
_OWN_PACKAGES = "pytensor.", "pymc.", "pymc_mala."


class Rule(NamedTuple):
    """If it ``folds``, the Op's own ``perform`` is used instead when all its inputs are known."""

    translate: Callable[..., Tensor | Sequence[Tensor]]
    folds: bool
    is_batched: bool  # whether it also takes inputs with further leading axes, of one shape


class Opaque(Tensor):
    """A known value that is no dense array: None, a slice or a sparse matrix."""

    def __init__(self, value: object) -> None:
        super().__init__(getattr(value, "shape", ()), "object")
        self.value = value


RULES: dict[str, Rule] = {}
RAGGED_RULES: dict[str, Rule] = {}


def rule(
    *names: str, folds: bool = True, is_batched: bool = False, table: dict[str, Rule] = RULES
) -> Callable[[_Translate], _Translate]:
    """Register ``translate(node, *inputs)`` for some Ops. It may raise ``NotImplementedError``.

    Ops go by their classes' names, which stay the same when PyTensor moves them among its modules.
    """

    def register(translate: _Translate) -> _Translate:
        table.update(dict.fromkeys(names, Rule(translate, folds, is_batched)))
        return translate

    return register


# For Ops that take or give a number of rows that is known only when the program runs.
ragged_rule = functools.partial(rule, table=RAGGED_RULES)


def names_of(op: object) -> list[str]:
    """Return the names of an Op's class and its bases, up to any that a user gave its own code."""
    names = []
    for kind in type(op).__mro__:
        if kind.__module__.startswith(_OWN_PACKAGES):
            family, name = kind.__module__.split(".")[1], kind.__name__
            names.append(f"{family}.{name}" if family in ("sparse", "xtensor") else name)
        elif vars(kind).keys() & {"perform", "impl", "make_thunk"}:
            break
    return names


def rule_for(op: object, table: dict[str, Rule] = RULES) -> Rule | None:
    """Return the rule for an Op, if there is one."""
    return next((table[name] for name in names_of(op) if name in table), None)


def is_dense(kind: Type) -> bool:
    """Return whether a type is that of arrays or scalars. Other values are passed by a handle."""
    return hasattr(kind, "dtype") and not hasattr(kind, "format")


def dtype_of(node: Apply, output: int = 0) -> str:
    """Return the type of an output's elements."""
    kind = node.outputs[output].type
    return kind.dtype if is_dense(kind) else "int64"
