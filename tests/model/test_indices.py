"""An index that is out of range is named before sampling, and one in range is let through."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph

from pymc_mala import MALA, sample
from pymc_mala._model.target import Target
from tests.harness import run, run_fast


def scan(*args, **kwargs):
    return pytensor.scan(*args, **kwargs, return_updates=False)


def in_op_from_graph(a, i):
    x, j = a.type(), i.type()
    return OpFromGraph([x, j], [x[j]])(a, i)


def in_nested_scan(a, i):
    def outer(j, a):
        return scan(lambda k, a, j: a[j] * k, [pt.arange(2)], non_sequences=[a, j])

    return scan(outer, [i], non_sequences=[a])


# Each takes `a` of shape (3,), and a vector of four indices of which the last may be wrong.
FORMS = {
    "vector": lambda a, i: a[i],
    "scalar": lambda a, i: a[i[-1]],
    "matrix": lambda a, i: a[i.reshape((2, 2))],
    "take": lambda a, i: pt.take(a, i),
    "take on an axis": lambda a, i: pt.take(pt.outer(pt.ones(9), a), i, axis=1),
    "take along an axis": lambda a, i: pt.take_along_axis(a, i, 0),
    "second axis": lambda a, i: pt.outer(pt.ones(9), a)[:, i],
    "after a new axis": lambda a, i: pt.outer(pt.ones(9), a)[..., None, i],
    "pairs": lambda a, i: pt.outer(pt.ones(9), a)[np.arange(4), i],
    "of a function": lambda a, i: (2 * pt.exp(a))[i],
    "computed": lambda a, i: a[(i + 5) - 5],
    "cast": lambda a, i: a[i.astype("float64").astype("int32")],
    "through another": lambda a, i: a[i[np.array([3, 0])]],
    "inc": lambda a, i: pt.inc_subtensor(a[i], 1.0),
    "set": lambda a, i: pt.set_subtensor(a[i], 1.0),
    "set one": lambda a, i: pt.set_subtensor(a[i[-1]], 1.0),
    "into zeros": lambda a, i: pt.zeros_like(a)[i].inc(a[0]),
    "scan over it": lambda a, i: scan(lambda j, a: a[j], [i], non_sequences=[a]),
    "scan with it": lambda a, i: scan(lambda x, a, i: x * a[i], [a], non_sequences=[a, i]),
    "scan's state": lambda a, i: scan(lambda j, s: s[j].inc(1.0), [i], [a]),
    "scan's counter": lambda a, i: scan(lambda t, a, i: a[i[t]], [pt.arange(4)], None, [a, i]),
    "nested scan": in_nested_scan,
    "op from graph": in_op_from_graph,
}
GOOD, BAD = np.array([0, 2, -3, -1]), [np.array([0, 1, 2, 3]), np.array([0, 1, 2, -4])]
NAMED = r"'group' is out of range for 'a'.*-?[34] is out of bounds.*count from 0"


def build(form, index, use=pm.Potential):
    with pm.Model() as model:
        a = pm.Normal("a", shape=3)
        use("used", FORMS[form](a, index() if callable(index) else pt.constant(index)))
    return model


def checked(model):
    return Target(model, model.value_vars)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_indexing(form):
    target = checked(build(form, lambda: pm.Data("group", GOOD)))
    checked(build(form, GOOD))
    for bad in BAD:
        for use in pm.Potential, pm.Deterministic:
            with pytest.raises(IndexError, match="out of range for 'a'"):
                checked(build(form, bad, use))
        pm.set_data({"group": bad}, target.model)
        with pytest.raises(IndexError, match=NAMED):
            target.check_model()
    pm.set_data({"group": GOOD}, target.model)
    target.check_model()


def test_masks_must_have_the_arrays_length():
    with pm.Model() as model:
        mask = pm.Data("mask", np.array([True, False, True]))
        pm.Potential("used", pm.Normal("a", shape=3)[mask.astype(bool)])
        target = checked(model)
        for length in 2, 4:
            pm.set_data({"mask": np.ones(length, bool)})
            with pytest.raises(IndexError, match="'mask' is out of range for 'a'"):
                target.check_model()


def test_data_that_shrink_under_an_index():
    with pm.Model() as model:
        pm.Normal("a", pm.Data("x", np.ones(3))[[0, 2]])
        target = checked(model)
        pm.set_data({"x": np.ones(2)})
        with pytest.raises(IndexError, match=r"'x', which has shape \(2,\)"):
            target.check_model()


def test_named_dimensions():
    with pm.Model(coords={"county": range(3), "row": range(4)}) as model:
        a, group = pmd.Normal("a", dims="county"), pmd.Data("group", GOOD, dims="row")
        pmd.Normal("y", a.isel(county=group), observed=pmd.as_xtensor(np.ones(4), dims=["row"]))
        target = checked(model)
        pm.set_data({"group": BAD[0]})
        for check in target.check_model, lambda: checked(model):
            with pytest.raises(IndexError, match=NAMED):
                check()


def test_what_is_in_range_or_guarded_is_let_through():
    with pm.Model() as model:
        a, p = pm.Normal("a", shape=3), pm.Dirichlet("p", np.ones(3))
        far = pm.Data("far", BAD[0])
        pm.Potential("slices", a[1:9].sum() + a[np.array([], int)].sum() + a[a.argmax()])
        pm.Potential("modes", pt.take(a, far, 0, mode="clip") + pt.take(a, far, 0, mode="wrap"))
        pm.Potential("last", a[a.shape[0] - 1] + pt.einsum("i,j->ij", a, p)[2, 2])
        pm.Potential("short", scan(lambda j, a: a[j], [far], non_sequences=[a], n_steps=3))
        pm.Categorical("label", p, observed=[0, 2])
        pm.Normal("picked", a[pm.Categorical("z", p)])
        pm.AR("series", [0.5, 0.1], init_dist=pm.Normal.dist(shape=2), shape=5)
    target = Target(model, model.continuous_value_vars)
    target.compiler.pymcs_terms()  # the distributions' own indices


@pytest.mark.parametrize("sampler", [run, run_fast])
def test_both_ways_to_sample_refuse_before_any_draw(sampler):
    with pm.Model() as model:
        group = pm.Data("group", GOOD)
        pm.Normal("y", pm.Normal("a", shape=3)[group], observed=np.ones(4))
        step = MALA()
        sampler(step, 5, tune=5)
        pm.set_data({"group": BAD[0]})
        with pytest.raises(IndexError, match=NAMED):
            sampler(step, 5, tune=5)
        for build_anew in MALA, sample:
            with pytest.raises(IndexError, match=NAMED):
                build_anew(model=model)
