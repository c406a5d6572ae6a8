"""The rules, with a module for each family of Ops. Importing a module registers its rules."""

from pymc_mala._backend.ops import (
    control,
    elemwise,
    extra,
    linalg,
    products,
    reduce,
    scan,
    shape,
    subtensor,
)

__all__ = [
    "control",
    "elemwise",
    "extra",
    "linalg",
    "products",
    "reduce",
    "scan",
    "shape",
    "subtensor",
]
