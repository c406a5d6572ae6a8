"""Every public name documents each of its arguments, and has an example that runs."""

import doctest
import inspect
import pkgutil
import re

import matplotlib.pyplot as plt
import pytest

import pymc_mala

METHODS = [
    f"Preconditioner.{name}"
    for name, member in inspect.getmembers(pymc_mala.Preconditioner, inspect.isroutine)
    if not name.startswith("_")
]
NAMES = [
    pytest.param(name, marks=[pytest.mark.jax] * ("blackjax" in name))
    for name in [*pymc_mala.__all__, *METHODS, "blackjax.mala"]
]


def public(name):
    return pkgutil.resolve_name(f"pymc_mala.{name}")


def sections(name):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(public(name)), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", NAMES)
def test_every_argument_is_described_in_order(name):
    found = public(name)
    function = found.__init__ if inspect.isclass(found) else getattr(found, "differentiable", found)
    arguments = [each for each in inspect.signature(function).parameters if each != "self"]
    entries = re.findall(
        r"^\**(\w[\w, ]*?)(?: : .*)?\n {4}\S", sections(name).get("Parameters", ""), re.MULTILINE
    )
    assert [each for entry in entries for each in entry.split(", ")] == arguments


@pytest.mark.parametrize("name", NAMES)
def test_example(name):
    example = doctest.DocTestParser().get_doctest(sections(name)["Examples"], {}, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert (failed, any(each.want for each in example.examples)) == (0, True)
    assert attempted == len(example.examples)


def test_version():
    assert re.fullmatch(r"\d+\.\d+\.\d+", pymc_mala.__version__)
