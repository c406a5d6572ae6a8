"""Random graphs give what PyTensor's Ops give, and a broken rule does not."""

import numpy as np
import pytest

from pymc_mala._backend import indexing, loops
from pymc_mala._backend.ops import scalar, subtensor
from pymc_mala._backend.ops.shape import sliced
from pymc_mala._backend.rules import RULES
from pymc_mala._backend.tensors import computed
from pymc_mala._backend.values import select
from tests.backend.compare import assert_same, in_python, performed
from tests.backend.graphs import FAMILIES, random_density, random_graph

SEEDS = {family: range(14 if family == "loops" else 40) for family in FAMILIES}


def verify(family, seed):
    with in_python():
        random_graph(family, seed).verify()


@pytest.mark.parametrize(("family", "seed"), [(x, seed) for x in SEEDS for seed in SEEDS[x]])
def test_random_graph(family, seed):
    verify(family, seed)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_short_axes_as_loops(family, monkeypatch):
    monkeypatch.setattr(indexing, "_MOST_CELLS", 3)
    for seed in range(10):
        verify(family, seed)


@pytest.mark.parametrize("seed", range(40))
def test_random_sum_of_logarithms(seed):
    with in_python():
        inputs, density = random_density(seed)
        found = inputs.bound([], density=density)(inputs.position[None], np.empty((1, 0)))
        assert_same(np.array(found), performed([density], inputs.values)[0], 1e-11)


def with_one_wrong_element(name):
    """Make the first element of an Op's result a copy of the last."""

    def spoil(patch):
        sound = RULES[name]

        def translate(node, *inputs):
            x = sound.translate(node, *inputs)

            def element(index):
                last = [i.like(n - 1) for i, n in zip(index, x.shape, strict=True)]
                moved = [select(i.equals(0), j, i) for i, j in zip(index, last, strict=True)]
                return x.at(tuple(moved))

            return computed(x.shape, x.dtype, element)

        patch.setitem(RULES, name, sound._replace(translate=translate))

    return spoil


def with_lags_reversed(patch):
    sound = loops.Delay.__init__

    def start(self, steps, first):
        sound(self, steps, sliced(first, 0, first.shape[0] - 1, first.shape[0], -1))

    patch.setattr(loops.Delay, "__init__", start)


FAULTS = {
    "a minimum for a maximum": (
        "elementwise",
        lambda patch: patch.setitem(scalar._ARITHMETIC, "Maximum", scalar._ARITHMETIC["Minimum"]),
    ),
    "a tie that counts": (
        "elementwise",
        lambda patch: patch.setitem(scalar._TESTS, "GT", scalar._TESTS["GE"]),
    ),
    "a function that is nearly right": (
        "elementwise",
        lambda patch: patch.setitem(scalar._FUNCTIONS, "Log", lambda x: scalar.log(x) + 1e-8),
    ),
    "an update that replaces": (
        "indexing",
        lambda patch: patch.setattr(subtensor, "_new", lambda old, given, adds: given),
    ),
    "a wrong element of a sum": ("reductions", with_one_wrong_element("CAReduce")),
    "a wrong element of a join": ("mixed", with_one_wrong_element("Join")),
    "lags in the wrong order": ("loops", with_lags_reversed),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_broken_rule_is_noticed(name, monkeypatch):
    """It must be noticed by its values, and not because nothing was compiled."""
    family, spoil = FAULTS[name]
    spoil(monkeypatch)
    with pytest.raises(AssertionError, match=r"result \d+ of"):
        all(verify(family, seed) is None for seed in SEEDS[family])
