"""Stored variables are PyMC's own, whatever the batches."""

import itertools

import cloudpickle
import numba
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.ifelse import ifelse
from pytensor.link.numba.dispatch import numba_funcify
from scipy import stats

from pymc_mala._model import outputs as module
from pymc_mala._model.outputs import Outputs, stored_variables
from pymc_mala._model.target import Target
from tests.harness import assert_distribution, assert_mean

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
X, INDEX = RNG.normal(size=(50, 4)), np.array([0, 3, 3, -1, 1])


def record(**values):
    for name, value in values.items():
        pm.Deterministic(name, value)


def transforms():
    pm.HalfNormal("positive", shape=2)
    pm.Uniform("between", pm.Normal("low") - 5, 20)
    pm.Beta("share", 2, 2)
    pm.Dirichlet("simplex", np.ones((2, 3)))
    pm.ZeroSumNormal("zero_sum", shape=(3, 4), n_zerosum_axes=2)
    pm.Normal("ordered", [0, 1, 2], transform=pm.distributions.transforms.ordered)
    pm.VonMises("angle", 0, 1)


def regressions():
    chol, *_ = pm.LKJCholeskyCov("chol", n=4, eta=2, sd_dist=pm.Exponential.dist(1, shape=4))
    beta, data = pm.Normal("beta", shape=4), pm.Data("X", np.asfortranarray(X))
    record(effects=(chol @ pm.Normal("z", shape=(4, 3))).T, mean=data @ beta + beta[0])
    kernel = pm.HalfNormal("height") ** 2 * pm.gp.cov.Matern52(1, pm.LogNormal("length"))
    pm.gp.HSGP(m=[12], c=1.5, cov_func=kernel).prior("f", X=X[:, :1])


def arrays():
    v, m = pm.Normal("v", shape=4), pm.Normal("m", shape=(4, 4))
    index = pm.Data("index", INDEX)
    record(gather=v[index], grid=m[INDEX[:, None], [0, 2]], strided=m[::-2, 1:], mask=v[X[0] > 0])
    record(inc=v[index].inc(m[0, 0]), set=m[1:3, [0, 2]].set(v[:2]), into=pt.zeros(4)[1:].inc(v[0]))
    record(join=pt.concatenate([m, X[:4], v[:, None]], -1), stack=pt.stack([v[0], 2.0, m[1, 1]]))
    record(sum=m.sum(-1), mean=m.mean(), sd=m.std(0), max=m.max(1), min=v.min(), prod=m.prod())
    record(cumsum=m.cumsum(0), flat=m.cumprod(), diagonal=pt.diagonal(m, 1), diag=pt.diag(v))
    record(outer=pt.outer(v, v), dot=v @ v, right=v @ X.T, both=m @ m.T, tile=pt.tile(v, (2, 2)))
    record(stacked=X[:12].reshape(3, 4, 4) @ m, reshape=m.reshape((2, -1)), full=pt.full(3, v[0]))
    record(clip=v.clip(-0.5, m[0]), where=pt.where(v > 0, v, 0), ones=pt.ones_like(m), same=v)
    record(count=(v > 0).sum(), any=(m > 1).any(0), small=pt.exp((v > 0).astype("int8")))
    record(single=v.astype("float32") * 2, power=pt.abs(v) ** v, constant=pt.as_tensor(X[0]))
    record(large=2**60 + (v > 0).astype("int64"), flag=v[0] > 0)
    record(softmax=pm.math.softmax(m, axis=0), erf=pt.erf(v), floor=pt.floor(3 * v).astype(int) % 2)


def complex_numbers():
    record(complex=1 + 1j * pm.Normal("v", shape=4))


def extremes():
    x = 400 * pm.Normal("x", shape=6)
    record(softplus=pt.log(1 + pt.exp(x)), logistic=pt.exp(x) / (1 + pt.exp(x)))
    record(log_sigmoid=pt.log(pt.sigmoid(x)), tail=1 - pt.sigmoid(x), lse=pm.math.logsumexp(x))
    record(log_softmax=pt.log(pm.math.softmax(x, axis=0)), add=pt.logaddexp(x[0], x[1]))
    record(tiny=pt.exp(x * 1e-20) - 1, own=pt.log(pt.exp(x).sum()), nan=pt.sqrt(x))
    record(checked=pm.logp(pm.Normal.dist(0, x), 1.0))


class WorkArray(Op):
    """Returns an array of its own, which its next call overwrites."""

    work = np.zeros(4)

    def make_node(self, x):
        return Apply(self, [x], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.multiply(inputs[0], 2, out=self.work)


def by_rows():
    v, m = pm.Normal("v", shape=4), pm.Normal("m", shape=(2, 4, 4))
    spd = m @ m.mT + np.eye(4)
    record(chol=pt.linalg.cholesky(spd), solve=pt.linalg.solve(spd[0], v), sort=pt.sort(v))
    record(best=m[0][v.argmax()], order=v[v.argsort()], ragged=pt.exp(v[v > 0]).sum())
    record(head=v[: v.argmax()].sum(), size=v[v > 0].shape[0], user=WorkArray()(v) + v)
    record(einsum=pt.einsum("bij,j->bi", m, v))
    sparse = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(X * (X > 0)))
    record(sparse=pytensor.sparse.structured_dot(sparse, v[:, None]))


def named_dims():
    pm.modelcontext(None).add_coords({"a": range(3), "b": range(2)})
    x, scale = pmd.Normal("x", dims=("a", "b")), pmd.HalfNormal("scale", dims="b")
    pmd.Deterministic("scaled", (x * scale).transpose("b", "a"))
    pmd.Deterministic("total", x.sum("a") + x.isel(a=0))


def library():
    """What PyMC's own distributions and processes store."""
    pm.LKJCorr("corr", n=3, eta=2)
    pm.StickBreakingWeights("sticks", 2.0, 3)
    cutpoints = pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)
    pm.OrderedLogistic("rating", pm.Normal("eta", shape=3), cutpoints, observed=[0, 1, 2])
    pm.OrderedProbit("grade", cutpoints.sum(), cutpoints, observed=[0, 1, 2])
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Gamma("gappy", 2, 1, observed=[1, np.nan, 2])
    length = pm.LogNormal("length")
    pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, length)).prior("f", X=X[:5, :1], jitter=0.1)
    periodic = pm.gp.cov.Periodic(1, 2.0, length)
    pm.gp.HSGPPeriodic(m=4, cov_func=periodic).prior("season", X=X[:5, :1])
    record(label=cutpoints[pm.Bernoulli("z", 0.5, shape=4).clip(0, 1)])


def loops():
    v = pm.Normal("v", shape=4)
    path = pytensor.scan(lambda e, x: x / 2 + e, v, pt.zeros((), "float64"), return_updates=False)
    record(path=path, branch=ifelse(v[0] > 0, v, -v), large=2**60 + (v > 0).astype("int64"))


def prepared(define, names=None):
    with pm.Model() as model:
        define()
    target = Target(model, model.value_vars)
    return target, Outputs(target, stored_variables(target, names))


def written(target, outputs, draws, cuts=(), seed=0):
    """Write the draws in legs that end at the cuts."""
    layout, legs = outputs.measure(target.example), []
    for start, end in itertools.pairwise([0, *cuts, len(draws)]):
        legs.append(outputs.allocate(layout, end - start))
        write, half = outputs.writer(layout, legs[-1], seed, start), (end - start) // 2
        write(draws[start : start + half], 0)
        write(draws[start + half : end], half)
    return {name: np.concatenate([leg[name] for leg in legs]) for name in legs[0]}


def assert_same(found, expected):
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert found[name].tobytes() == values.tobytes(), name


@pytest.mark.parametrize(
    "define",
    [
        transforms,
        regressions,
        arrays,
        complex_numbers,
        extremes,
        by_rows,
        named_dims,
        library,
        loops,
    ],
)
def test_values_are_those_of_pymc_in_any_batches(define):
    target, outputs = prepared(define)
    if define not in (complex_numbers, by_rows):
        assert outputs._bound().program is not None
    draws = RNG.normal(size=(600, target.layout.size))
    found = written(target, outputs, draws)
    assert_same(written(target, outputs, draws, cuts=[1, 2, 9, 130, 511, 513]), found)
    assert_same(written(*cloudpickle.loads(cloudpickle.dumps((target, outputs))), draws), found)

    mode = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
    own = target.model.compile_fn(
        outputs.variables, inputs=target.variables, mode=mode, on_unused_input="ignore"
    )
    for row in range(0, 600, 40):
        with np.errstate(all="ignore"):
            expected = own(target.layout.unflatten(draws[row]))
        for variable, value in zip(outputs.variables, expected, strict=True):
            ours, name = found[variable.name][row], variable.name
            assert (ours.dtype, ours.shape) == (variable.type.dtype, np.shape(value)), name
            if ours.dtype.kind in "biu":
                np.testing.assert_array_equal(ours, value, name)
            else:
                rounding = 4096 * np.finfo(ours.dtype).eps
                floor = 0 if define is extremes else rounding
                np.testing.assert_allclose(ours, value, rounding, floor, err_msg=name)


def noise():
    x = pm.Normal("x")
    replicate = x + pm.Normal.dist(0, 2)
    record(other=pm.Normal.dist(0, 2), replicate=replicate, twice=2 * replicate)
    record(truncated=pm.Censored.dist(pm.Normal.dist(x), lower=0, upper=None))


def noise_in_a_loop():
    noise()
    v = pt.stack([pm.modelcontext(None)["x"]] * 2)
    record(path=pytensor.scan(lambda e, x: x + e, v, pt.zeros((), "float64"), return_updates=False))


@pytest.mark.parametrize("define", [noise, noise_in_a_loop])
def test_noise_follows_from_the_seed_and_the_row(define):
    target, outputs = prepared(define)
    generators = module._generators(target.model.deterministics)
    states = [each.get_value().bit_generator.state for each in generators]
    draws = RNG.normal(size=(1000, 1))
    one, two = (written(target, outputs, draws, seed=seed) for seed in (1, 2))
    assert_same(written(target, outputs, draws, cuts=[3, 600], seed=1), one)
    np.testing.assert_array_equal(one["twice"], 2 * one["replicate"])
    errors = np.array([one["replicate"] - one["x"], two["replicate"] - two["x"], one["other"]])
    assert_distribution(errors, stats.norm(0, 2))
    products = errors * np.roll(errors, 1, axis=0), errors * np.roll(errors, 1, axis=1)
    assert_mean(np.stack(products, axis=-1), 0.0)
    assert [each.get_value().bit_generator.state for each in generators] == states
    if define is noise:
        alone = written(*prepared(define, ["replicate"]), draws, seed=1)
        np.testing.assert_array_equal(alone["replicate"], one["replicate"])


class OnlyCompiled(WorkArray):
    def perform(self, node, inputs, outputs):
        raise NotImplementedError


@numba_funcify.register(OnlyCompiled)
def _(op, **kwargs):
    return numba.njit(lambda x: 2 * x)


def test_op_that_only_numba_can_run():
    draws = RNG.normal(size=(5, 4))
    parts = prepared(lambda: record(doubled=OnlyCompiled()(pm.Normal("v", shape=4))))
    np.testing.assert_array_equal(written(*parts, draws)["doubled"], 2 * draws)


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        parts = prepared(lambda: record(half=pm.HalfNormal("scale", shape=4) / 2))
    draws = RNG.normal(size=(5, 4))
    half = written(*parts, draws)["half"]
    assert half.dtype == "float32"
    np.testing.assert_allclose(half, np.exp(draws) / 2, rtol=1e-6)


def test_new_data_give_new_values_and_shapes():
    target, outputs = prepared(lambda: record(mean=pm.Data("X", X) @ pm.Normal("beta", shape=4)))
    draws = RNG.normal(size=(5, 4))
    for data in X, 2 * X[:7]:
        pm.set_data({"X": data}, model=target.model)
        np.testing.assert_allclose(written(target, outputs, draws)["mean"], draws @ data.T)


def test_variable_that_changes_its_shape_is_named():
    def define():
        v = pm.Normal("v", 1, shape=2)
        record(positive=v[v > 0])

    with pytest.raises(ValueError, match=r"'positive' has shape \(2,\) at the start, and \(1,\)"):
        written(*prepared(define), np.array([[1.0, -1.0], [1.0, 1.0]]))
