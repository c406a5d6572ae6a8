"""Structure is found however it is written. Nothing is compiled here."""

import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import sparse
from pytensor.graph.traversal import toposort
from scipy.sparse import csr_matrix

from pymc_mala._graph.evaluation import UnreadableError
from pymc_mala._reparam import find
from pymc_mala._reparam.compose import compose

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
GROUP, Y, X = np.arange(20) % 5, RNG.normal(size=20), RNG.normal(size=(20, 5))


def kinds(model):
    point = model.initial_point()
    composed = compose(model, model.continuous_value_vars, [], point)
    blocks = [each.block for each in composed.placements] if composed else []
    return {
        x.name: type(each).__name__ for each in blocks if each.is_latent for x in each.variables
    }


def z(shape=5):
    return pm.Normal("z", shape=shape)


def root():
    return pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))[0]


def regularised_horseshoe(s):
    local, slab = pm.HalfCauchy("local", 1, shape=5), pm.InverseGamma("slab", 2, 2)
    return X @ (z() * s * local * pt.sqrt(slab / (slab + s**2 * local**2)))


def by_sparse_product(column):
    return sparse.structured_dot(sparse.as_sparse(csr_matrix(X)), column)[:, 0]


def hsgp(s, **options):
    covariance = s**2 * pm.gp.cov.Matern52(1, pm.LogNormal("length"))
    return pm.gp.HSGP([8], c=1.5, cov_func=covariance, **options).prior("f", X[:, :1])


def scanned(s, coefficient=lambda name: pm.Beta(name, 2, 2)):
    shocks, phi = s * z(20), coefficient("phi")
    step = lambda shock, before, phi: phi * before + shock  # noqa: E731
    return pytensor.scan(step, [shocks], [np.float64(0)], [phi], return_updates=False)


FIRST = {"init_dist": pm.Normal.dist(), "shape": 20}
MEANS = {
    "Independent": {
        "centred": lambda s: pm.Normal("z", 1, s, shape=5)[GROUP],
        "by_tau": lambda s: pm.Normal("z", 1, tau=s, shape=5)[GROUP],
        "location_only": lambda s: pm.Normal("z", s, 1, shape=5)[GROUP],
        "scalar": lambda s: pm.Normal("z", 0, s),
        "matrix": lambda s: pm.Laplace("z", 0, s, shape=(5, 4)).ravel(),
        "zero_sum": lambda s: pm.ZeroSumNormal("z", s, shape=(5, 4)).ravel(),
        "scaled_zero_sum": lambda s: s * pm.ZeroSumNormal("z", shape=5)[GROUP],
        "scaled_then_indexed": lambda s: (z() * s)[GROUP],
        "indexed_then_scaled": lambda s: 2 - z()[GROUP] * s,
        "index_in_data": lambda s: pm.Deterministic("d", s * z())[pm.Data("group", GROUP)],
        "by_variance": lambda s: (z() / pt.sqrt(s))[GROUP],
        "by_product": lambda s: pt.dot(X, z()) * s,
        "by_sparse_product": lambda s: by_sparse_product(z((5, 1))) * s,
        "by_sum": lambda s: (X * (s * z())).sum(axis=-1),
        "regularised_horseshoe": regularised_horseshoe,
    },
    "Series": {
        "walk": lambda s: pm.GaussianRandomWalk("z", sigma=s, **FIRST),
        "heavy_walk": lambda s: pm.RandomWalk(
            "z", innovation_dist=pm.StudentT.dist(4, sigma=s), **FIRST
        ),
        "ar": lambda s: pm.AR("z", pm.Normal("rho", shape=1), s, **FIRST),
        "scaled_ar": lambda s: s * pm.AR("z", [0.9], 1, **FIRST),
        "summed_then_scaled": lambda s: s * z(20).cumsum(),
        "scaled_then_summed": lambda s: pt.cumsum(0.1 + s * z(20)),
        "centred_innovations": lambda s: pm.Normal("z", 0, s, shape=(5, 4)).cumsum(axis=0).ravel(),
        "scanned": scanned,
        "scanned_with_any_coefficient": lambda s: scanned(s, pm.Normal),
    },
    "Groups": {
        "chol": lambda _: pm.MvNormal("z", 0, chol=root(), shape=(5, 2))[GROUP, 0],
        "cov": lambda s: pm.MvNormal("z", 0, cov=s * np.eye(2), shape=(5, 2))[GROUP, 0],
        "left": lambda _: (root() @ z((2, 5)))[0, GROUP],
        "right": lambda _: pt.dot(z((5, 2)), root().T)[GROUP, 0],
        "einsum": lambda _: pt.einsum("ij,gj->gi", root(), z((5, 2)))[GROUP, 0],
    },
}


@pytest.mark.parametrize(("kind", "name"), [(kind, name) for kind in MEANS for name in MEANS[kind]])
def test_spellings(kind, name):
    with pm.Model() as model:
        pm.Normal("y", MEANS[kind][name](pm.HalfNormal("s")), 1, observed=Y)
    assert kinds(model) == {"z": kind}


@pytest.mark.parametrize("form", ["noncentered", "centered"])
def test_hsgp(form):
    with pm.Model() as model:
        pm.Normal("y", hsgp(pm.HalfNormal("s"), parametrization=form), 1, observed=Y)
    assert kinds(model) == {"f_hsgp_coeffs": "Independent"}


def test_nested_to_any_depth():
    with pm.Model() as model:
        x = pm.Normal("top")
        for depth in range(5):
            x = pm.Normal(f"x{depth}", x, pt.exp(x), shape=2)
    assert list(kinds(model)) == [f"x{depth}" for depth in range(5)]


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_named_dimensions():
    import pymc.dims as pmd

    with pm.Model(coords={"group": range(5), "row": range(20)}) as model:
        s, index = pmd.HalfNormal("s"), pmd.Data("index", GROUP, dims="row")
        both = pmd.Normal("a", 0, s, dims="group") + s * pmd.Normal("b", dims="group")
        pmd.Normal("y", both.isel(group=index), 1, observed=pmd.as_xtensor(Y, dims=("row",)))
    assert kinds(model) == {"a": "Independent", "b": "Independent"}


@pytest.mark.parametrize("noncentered", [True, False])
def test_bambi(noncentered):
    import bambi

    data = pd.DataFrame({"y": Y, "x": X[:, 0], "g": GROUP.astype(str)})
    model = bambi.Model("y ~ x + (1 + x | g)", data, noncentered=noncentered)
    model.build()
    assert list(kinds(model.backend.model).values()) == ["Independent"] * 2


@pytest.mark.filterwarnings("ignore:Data in")
def test_other_distributions_are_passed_over():
    with pm.Model() as model:
        s = pm.HalfNormal("s")
        a = pm.Normal("a", 0, s, shape=2)
        pm.Truncated("truncated", pm.Gamma.dist(2, s), 1, 4)
        pm.Censored("censored", pm.Normal.dist(a, s), 0, None, observed=[0, 1.0])
        pm.NormalMixture("mixture", pm.Dirichlet("w", [1, 1]), a, s, observed=Y)
        pm.ZeroInflatedPoisson("counts", 0.5, s, observed=[0, 2])
        pm.CustomDist("custom", s, logp=lambda value, s: -s * value**2)
        pm.CustomDist("derived", s, dist=lambda s, size: pt.exp(pm.Normal.dist(0, s, size=size)))
        pm.Normal(
            "ordered", 0, s, transform=pm.distributions.transforms.ordered, initval=[0, 1], shape=2
        )
        pm.AR("unseen", [0.2, 0.3], s, init_dist=pm.Normal.dist(shape=2), shape=6)
        pm.Normal("empty", 0, s, shape=0)
        pm.MvNormal("single", a, s * np.eye(2), observed=[np.nan, 1.0])
    assert kinds(model) == {"a": "Independent"}


def test_plain_regression_has_no_structure():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + X @ z(), pm.HalfNormal("s"), observed=Y)
    assert kinds(model) == {}


NONE = np.zeros((20, 0))
EMPTY = {
    "predictors": lambda s, x: NONE * pm.Normal("b", shape=0),
    "scaled": lambda s, x: x[:, None] * NONE * s,
    "sliced": lambda s, x: s * x[NONE.astype(int)],
    "summed_down": lambda s, x: (x[:, None] * NONE + s).cumsum(axis=0),
    "summed_across": lambda s, x: (x[:, None] + NONE).cumsum(axis=1),
    "series": lambda s, x: pm.Normal("b", shape=20).cumsum()[:, None] * NONE,
}


@pytest.mark.parametrize("name", EMPTY)
def test_a_sum_over_an_empty_axis(name):
    with pm.Model() as model:
        x = pm.Normal("z", 0, s := pm.HalfNormal("s"), shape=20)
        pm.Normal("y", x + EMPTY[name](s, x).sum(axis=1), 1, observed=Y)
    assert "z" in kinds(model)


@pytest.mark.filterwarnings("ignore:.*experimental")
@pytest.mark.parametrize("dims", [("a", "b"), ("b", "a")])
def test_named_dimensions_in_any_order(dims):
    import pymc.dims as pmd

    with pm.Model(coords={"a": range(3), "b": range(5)}) as model:
        s = pmd.HalfNormal("s", dims="a")
        pmd.Normal("x", pmd.Normal("mean", dims="b"), s, dims=dims)
        pmd.LogNormal("positive", 0, s, dims=dims)
        pmd.Gamma("rates", s, 2, dims=dims)
    assert kinds(model) == {"x": "Independent", "positive": "Independent", "rates": "Gamma"}


def chain(length, only=None):
    with pm.Model() as model:
        x = 0
        for i in range(length + 1):
            x = pm.Normal(f"x{i}", x)
    return compose(model, model.value_vars, [], model.initial_point(), only)


def test_a_chain_of_scalars_has_a_graph_in_proportion(caplog):
    with caplog.at_level(logging.INFO, "pymc.mala"):
        short, long = chain(8), chain(24)
    assert len(long.placements) == 25
    assert "levels of a hierarchy" in caplog.text
    assert len([*toposort(long.quantities)]) < 3 * len([*toposort(short.quantities)])


def test_the_limits_leave_a_saved_run_its_maps(monkeypatch):
    monkeypatch.setattr(find, "_MOST_LATENT", 7)
    with pytest.raises(UnreadableError, match="8 latent variables, and up to 7"):
        chain(8)
    saved = ["Mean", *["Independent as a mean"] * 7, "Independent"]
    only = frozenset((kind, f"x{i}") for i, kind in enumerate(saved))
    assert [x.block.kind for x in chain(8, only).placements] == saved
