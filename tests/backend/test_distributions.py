"""Every distribution and transform of PyMC, against PyMC's own log density and gradient."""

import inspect
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms

from pymc_mala._compat.pymc import as_tensor
from pymc_mala._compat.pytensor import lowered
from pymc_mala._model.target import Target
from tests.backend.compare import assert_all_compiled, assert_same, in_python, performed

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # that it is experimental
    import pymc.dims as pmd

N = 7
COUNTS = np.array([0, 1, 2, 0, 5, 3, 1])
RING = np.roll(np.eye(N, dtype=int), 1, 0) + np.roll(np.eye(N, dtype=int), -1, 0)
TABLE = np.array([[1, 0, 4], [2, 2, 1], [0, 5, 0], [3, 1, 1], [0, 0, 5]])


class Free:
    """Makes parameters that depend on free variables."""

    def __init__(self):
        self.count = 0

    def real(self, *shape):
        self.count += 1
        return pm.Flat(f"p{self.count}", shape=shape)

    def positive(self, *shape):
        return pt.exp(self.real(*shape))

    def unit(self, *shape):
        return pt.sigmoid(self.real(*shape))

    def simplex(self, *shape):
        return pt.special.softmax(self.real(*shape), axis=-1)

    def covariance(self, n):
        root = self.real(n, n)
        return root @ root.T + np.eye(n)

    def increasing(self, n):
        return self.positive(n).cumsum() - 2

    def of(self, parameters):
        """A parameter is given as a number, or as the name of a method."""
        return {k: getattr(self, x)() if isinstance(x, str) else x for k, x in parameters.items()}

    def between(self):
        return {"lower": -1 - self.positive(), "upper": 1 + self.positive()}


R, P, U = "real", "positive", "unit"
CONTINUOUS = {
    "AsymmetricLaplace": {"kappa": P, "mu": R, "b": P},
    "Beta": {"alpha": P, "beta": P},
    "Cauchy": {"alpha": R, "beta": P},
    "ChiSquared": {"nu": P},
    "ExGaussian": {"mu": R, "sigma": P, "nu": P},
    "Exponential": {"lam": P},
    "Flat": {},
    "Gamma": {"alpha": P, "beta": P},
    "Gumbel": {"mu": R, "beta": P},
    "HalfCauchy": {"beta": P},
    "HalfFlat": {},
    "HalfNormal": {"sigma": P},
    "HalfStudentT": {"nu": P, "sigma": P},
    "InverseGamma": {"alpha": P, "beta": P},
    "Kumaraswamy": {"a": P, "b": P},
    "Laplace": {"mu": R, "b": P},
    "LogNormal": {"mu": R, "sigma": P},
    "Logistic": {"mu": R, "s": P},
    "Moyal": {"mu": R, "sigma": P},
    "Normal": {"mu": R, "sigma": P},
    "Pareto": {"alpha": P, "m": P},
    "Rice": {"nu": P, "sigma": P},
    "SkewNormal": {"mu": R, "sigma": P, "alpha": R},
    "SkewStudentT": {"a": P, "b": P, "mu": R, "sigma": P},
    "StudentT": {"nu": P, "mu": R, "sigma": P},
    "Triangular": {"lower": -1.0, "c": U, "upper": 2.0},
    "TruncatedNormal": {"mu": R, "sigma": P, "lower": -1.0, "upper": P},
    "Uniform": {"lower": -1.0, "upper": P},
    "VonMises": {"mu": R, "kappa": P},
    "Wald": {"mu": P, "lam": P},
    "Weibull": {"alpha": P, "beta": P},
}
# These are observed at COUNTS.
COUNTING = {
    "BetaBinomial": {"alpha": P, "beta": P, "n": 5},
    "Binomial": {"n": 5, "p": U},
    "DiscreteUniform": {"lower": 0, "upper": 6},
    "DiscreteWeibull": {"q": U, "beta": P},
    "HurdleGamma": {"psi": U, "alpha": P, "beta": P},
    "HurdleLogNormal": {"psi": U, "mu": R, "sigma": P},
    "HurdleNegativeBinomial": {"psi": U, "mu": P, "alpha": P},
    "HurdlePoisson": {"psi": U, "mu": P},
    "HyperGeometric": {"N": 20, "k": 8, "n": 6},
    "NegativeBinomial": {"mu": P, "alpha": P},
    "Poisson": {"mu": P},
    "ZeroInflatedBinomial": {"psi": U, "n": 5, "p": U},
    "ZeroInflatedNegativeBinomial": {"psi": U, "mu": P, "alpha": P},
    "ZeroInflatedPoisson": {"psi": U, "mu": P},
}
CENSORED = "Cauchy", "ExGaussian", "Gamma", "Gumbel", "Laplace", "LogNormal", "Moyal", "Wald"


def start(*shape):
    return pm.Normal.dist(0, 2, shape=shape)


def batch_of_normals(f, n):
    factor = pt.tril(f.real(6, n, n), -1) + np.eye(n) * f.positive(6, 1, n)
    return pm.MvNormal("x", f.real(n), chol=factor)


# The first word of each name is the distribution that it stands for.
MODELS = {
    **{
        name: lambda f, name=name: getattr(pm, name)("x", **f.of(CONTINUOUS[name]), shape=N)
        for name in CONTINUOUS
    },
    **{
        name: lambda f, name=name: getattr(pm, name)("x", **f.of(COUNTING[name]), observed=COUNTS)
        for name in COUNTING
    },
    **{
        f"Censored {name}": lambda f, name=name: pm.Censored(
            "x", getattr(pm, name).dist(**f.of(CONTINUOUS[name])), 0.2, 0.8,
            observed=[0.2, 0.3, 0.8, 0.5, 0.2, 0.7, 0.8],
        )
        for name in CENSORED
    },
    **{
        f"Truncated {name}": lambda f, name=name: pm.Truncated(
            "x", getattr(pm, name).dist(**f.of(CONTINUOUS[name])), 0.2, 0.5 + f.unit() / 3, shape=N
        )
        for name in ("Exponential", "LogNormal", "StudentT")
    },
    "Truncated Poisson": lambda f: pm.Truncated(
        "x", pm.Poisson.dist(f.positive()), 1, 8, observed=COUNTS + 1
    ),
    "Censored Binomial": lambda f: pm.Censored(
        "x", pm.Binomial.dist(7, f.unit()), None, 5, observed=COUNTS
    ),
    "Censored on one side": lambda f: pm.Censored(
        "x", pm.Normal.dist(f.real(N), f.positive()), None, 2, observed=np.minimum(COUNTS, 2)
    ),
    "Censored at infinite bounds": lambda f: pm.Censored(
        "x", pm.Weibull.dist(f.positive(), f.positive(N)), None,
        np.where(COUNTS > 1, COUNTS + 1, np.inf), observed=COUNTS + 1,
    ),
    "LogitNormal": lambda f: pm.LogitNormal(
        "x", f.real(), f.positive(), shape=N, default_transform=transforms.logodds
    ),
    "Bernoulli": lambda f: pm.Bernoulli("x", f.unit(N), observed=COUNTS > 1),
    "Bernoulli by logits": lambda f: pm.Bernoulli("x", logit_p=5 * f.real(N), observed=COUNTS > 1),
    "Binomial by logits": lambda f: pm.Binomial("x", 5, logit_p=3 * f.real(N), observed=COUNTS),
    "Geometric": lambda f: pm.Geometric("x", f.unit(), observed=COUNTS + 1),
    "Categorical": lambda f: pm.Categorical("x", f.simplex(N, 6), observed=COUNTS),
    "Categorical that is free": lambda f: pm.Normal(
        "y", f.real(3)[pm.Categorical("x", f.simplex(3), shape=N)], observed=COUNTS
    ),
    "DiracDelta": lambda f: pm.DiracDelta("x", COUNTS, observed=COUNTS),
    "OrderedLogistic": lambda f: pm.OrderedLogistic(
        "x", f.real(N), f.increasing(5), observed=COUNTS
    ),
    "OrderedProbit": lambda f: pm.OrderedProbit("x", f.real(N), f.increasing(5), observed=COUNTS),
    "OrderedMultinomial": lambda f: pm.OrderedMultinomial(
        "x", f.real(5), f.increasing(2), n=5, observed=TABLE
    ),
    "Multinomial": lambda f: pm.Multinomial("x", 5, f.simplex(5, 3), observed=TABLE),
    "DirichletMultinomial": lambda f: pm.DirichletMultinomial(
        "x", 5, f.positive(3), observed=TABLE
    ),
    "Dirichlet": lambda f: pm.Dirichlet("x", f.positive(2, N)),
    "StickBreakingWeights": lambda f: pm.StickBreakingWeights("x", f.positive(), K=6),
    "ZeroSumNormal": lambda f: pm.ZeroSumNormal("x", f.positive(), n_zerosum_axes=2, shape=(3, N)),
    "MvNormal": lambda f: pm.MvNormal("x", f.real(3), f.covariance(3), shape=(N, 3)),
    "MvNormal that is large": lambda f: pm.MvNormal("x", f.real(11), f.covariance(11)),
    "MvNormal by precision": lambda f: pm.MvNormal("x", f.real(5), tau=f.covariance(5)),
    "MvNormal in a batch": lambda f: batch_of_normals(f, 2),
    "MvStudentT": lambda f: pm.MvStudentT("x", f.positive(), mu=f.real(3), scale=f.covariance(3)),
    "MatrixNormal": lambda f: pm.MatrixNormal(
        "x", f.real(5, 3), rowcov=f.covariance(5), colcov=f.covariance(3)
    ),
    "KroneckerNormal": lambda f: pm.KroneckerNormal(
        "x", f.real(6), covs=[f.covariance(2), f.covariance(3)], sigma=f.positive()
    ),
    "Wishart": lambda f: pm.Wishart(
        "x", 4, f.covariance(3), observed=np.eye(3) + 0.5
    ),
    "WishartBartlett": lambda f: pm.WishartBartlett("x", np.eye(3) + 0.5, 6),
    "LKJCorr": lambda f: pm.LKJCorr("x", n=3, eta=2.0),
    "LKJCholeskyCov": lambda f: pm.MvNormal(
        "y", f.real(3), observed=TABLE,
        chol=pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Exponential.dist(f.positive()))[0],
    ),
    "CAR": lambda f: pm.CAR("x", f.real(N), RING, f.unit(), f.positive()),
    "ICAR": lambda f: pm.ICAR("x", RING, sigma=f.positive()),
    "Interpolated": lambda f: pm.Interpolated(
        "x", np.linspace(-1, 2, 9), np.arange(9.0) % 4 + 1, shape=N
    ),
    "Mixture": lambda f: pm.Mixture(
        "x", f.simplex(2), [pm.Gamma.dist(f.positive(), 1), pm.LogNormal.dist(f.real())], shape=N
    ),
    "Mixture with disjoint supports": lambda f: pm.Mixture(
        "x", f.simplex(2), [pm.Exponential.dist(f.positive()), pm.Normal.dist(f.real())],
        observed=COUNTS - 1.5,
    ),
    "Mixture of vectors": lambda f: pm.Mixture(
        "x", f.simplex(2), pm.MvNormal.dist(f.real(2, 3), f.covariance(3)), observed=TABLE
    ),
    "NormalMixture": lambda f: pm.NormalMixture(
        "x", f.simplex(5), f.real(5), f.positive(5), observed=COUNTS
    ),
    "AR": lambda f: pm.AR(
        "x", f.real(3), f.positive(), constant=True, init_dist=start(2), shape=(2, 12)
    ),
    "GARCH11": lambda f: pm.GARCH11("x", f.positive(), f.unit(), f.unit(), f.positive(), shape=9),
    "EulerMaruyama": lambda f: pm.EulerMaruyama(
        "x", 0.1, lambda x, a, s: (-a * x, s), (f.real(), f.positive()), init_dist=start(), shape=N
    ),
    "GaussianRandomWalk": lambda f: pm.GaussianRandomWalk(
        "x", f.real(), f.positive(), init_dist=start(), shape=N
    ),
    "RandomWalk": lambda f: pm.RandomWalk(
        "x", init_dist=start(), innovation_dist=pm.Laplace.dist(f.real(), f.positive()), steps=N
    ),
    "MvGaussianRandomWalk": lambda f: pm.MvGaussianRandomWalk(
        "x", mu=f.real(2), cov=f.covariance(2), steps=N,
        init_dist=pm.MvNormal.dist([0, 0], np.eye(2)),
    ),
    "MvStudentTRandomWalk": lambda f: pm.MvStudentTRandomWalk(
        "x", nu=f.positive(), mu=f.real(2), scale=f.covariance(2), steps=N,
        init_dist=pm.MvNormal.dist([0, 0], np.eye(2)),
    ),
    "CustomDist": lambda f: pm.CustomDist(
        "x", f.real(), dist=lambda mu, size: pt.exp(pm.Laplace.dist(mu, 1, size=size)) ** 1.5,
        observed=COUNTS + 1.0,
    ),
}  # fmt: skip
ABSTRACT = {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable", "Transform"}
LEFT_OUT = {
    "DensityDist": "is another name for CustomDist",
    "Lognormal": "is another name for LogNormal",
    "PolyaGamma": "has no gradient, and its density is another package's",
    "Simulator": "has a random density, which is refused",
}

TRANSFORMS = {
    "log": lambda f, t: pm.Gamma("x", f.positive(), 1, shape=N, default_transform=t),
    "log_exp_m1": lambda f, t: pm.Gamma("x", f.positive(), 1, shape=N, default_transform=t),
    "logodds": lambda f, t: pm.Beta("x", f.positive(), 2, shape=N, default_transform=t),
    "circular": lambda f, t: pm.VonMises("x", f.real(), 2, shape=N, default_transform=t),
    "simplex": lambda f, t: pm.Dirichlet("x", f.positive(N), default_transform=t),
    "sum_to_1": lambda f, t: pm.Normal("x", f.real(), shape=(2, N), transform=t),
    "ordered": lambda f, t: pm.Normal(
        "x", f.real(), shape=(2, N), transform=t, initval=np.arange(2.0 * N).reshape(2, N)
    ),
    "Interval": lambda f, t: pm.Normal("x", f.real(N), transform=t(-2, None), initval=COUNTS),
    "ZeroSumTransform": lambda f, t: pm.Normal("x", f.real(N), transform=t([-1])),
    "Chain": lambda f, t: pm.Gamma(
        "x", f.positive(), 1, shape=N, initval=np.arange(1.0, N + 1),
        default_transform=t([transforms.log, transforms.ordered]),
    ),
    "CholeskyCovPacked": lambda f, t: pm.Normal("x", f.real(6), transform=t(3), initval=np.ones(6)),
    "CholeskyCorrTransform": lambda f, t: pm.LKJCorr("x", n=6, eta=2.0),
    "CholeskyCovTransform": lambda f, t: pm.Wishart("x", 8, np.eye(6) + 0.5),
}  # fmt: skip


class Named(Free):
    def real(self, *dims):
        self.count += 1
        return pmd.Flat(f"p{self.count}", dims=dims)

    def positive(self, *dims):
        return pmd.math.exp(self.real(*dims))

    def unit(self, *dims):
        return pmd.math.sigmoid(self.real(*dims))


def along(values, *dims):
    return pmd.as_xtensor(values, dims=dims or ("row",))


NAMED = {
    **{
        name: lambda f, name=name: getattr(pmd, name)(
            "x", **f.of(CONTINUOUS[name]), dims=("row", "column")
        )
        for name in CONTINUOUS
    },
    **{
        name: lambda f, name=name: getattr(pmd, name)(
            "x", **f.of(COUNTING[name]), observed=along(COUNTS), dims="row"
        )
        for name in COUNTING
    },
    "Flat": lambda f: pmd.Normal("x", f.real("row")),
    # Their bounds must be constants.
    "Pareto": lambda f: pmd.Pareto("x", f.positive("row"), 2.0),
    "Uniform": lambda f: pmd.Uniform("x", -1.0, 2.0, dims="row"),
    "TruncatedNormal": lambda f: pmd.TruncatedNormal("x", f.real("row"), 2, lower=-1, upper=2),
    "Bernoulli": lambda f: pmd.Bernoulli("x", f.unit("row"), observed=along(COUNTS % 2)),
    "Geometric": lambda f: pmd.Geometric("x", f.unit("row"), observed=along(COUNTS + 1)),
    "DiracDelta": lambda f: pmd.DiracDelta("x", along(COUNTS), observed=along(COUNTS)),
    "Categorical": lambda f: pmd.Categorical(
        "x", logit_p=f.real("column", "row"), core_dims="column", observed=along(COUNTS % 3)
    ),
    "Dirichlet": lambda f: pmd.Dirichlet("x", f.positive("column", "row"), core_dims="column"),
    "MvNormal": lambda f: pmd.MvNormal(
        "x", f.real("row", "column"), core_dims=("column", "other"),
        cov=f.positive() * along(np.eye(3) + 0.5, "column", "other"),
    ),
    "ZeroSumNormal": lambda f: pmd.ZeroSumNormal(
        "x", f.positive("column"), core_dims="row", dims=("row", "column")
    ),
    "Censored": lambda f: pmd.Censored(
        "x", pmd.Normal.dist(f.real("row"), f.positive()), lower=0, upper=5, observed=along(COUNTS)
    ),
    "CustomDist": lambda f: pmd.CustomDist(
        "x", f.real("row"), logp=lambda x, mu: -((x - mu) ** 2), observed=along(COUNTS), dims="row"
    ),
}  # fmt: skip
NAMED = {name: build for name, build in NAMED.items() if hasattr(pmd, name)}


def reference(model):
    """Return PyMC's density and its gradient, which are run with no rewrites."""
    [logp] = lowered([pt.add(*[as_tensor(x).sum(dtype="float64") for x in model.logp(sum=False)])])
    gradients = pytensor.grad(logp, model.continuous_value_vars, disconnected_inputs="ignore")
    return lowered([logp, *[getattr(x, "values", x) for x in gradients]])


def model_of(build, parameters):
    with pm.Model(coords={"row": range(N), "column": range(3), "other": range(3)}) as model:
        pm.Normal("anchor")
        build(parameters)
    return model


def check(build, parameters):
    with in_python():
        model = model_of(build, parameters)
        target = Target(model, model.value_vars)
        target.compile()
        density = target.bind(target.example)
        assert_all_compiled(density)
        expected = reference(model)
        rng, point = np.random.default_rng(0), dict(target.example)
        names = [x.name for x in model.continuous_value_vars]
        for spread in (0.3, 0.8):
            point |= {name: rng.normal(0, spread, np.shape(point[name])) for name in names}
            position = np.concatenate([np.ravel(point[name]) for name in names])
            gradient = np.empty((1, position.size))
            found = density(position[None], gradient)
            logp, *gradients = performed(expected, {x: point[x.name] for x in model.value_vars})
            wanted = np.concatenate([*map(np.ravel, gradients)])
            assert np.isfinite(logp)
            assert_same(np.array(found), logp, 1e-10)
            # Without its rewrites, PyMC's may be NaN where a branch is not taken.
            assert np.isfinite(gradient).all()
            assert_same(gradient[0, np.isfinite(wanted)], wanted[np.isfinite(wanted)], 1e-9)


@pytest.mark.parametrize(
    "name",
    [x if x in CONTINUOUS | COUNTING else pytest.param(x, marks=pytest.mark.slow) for x in MODELS],
)
def test_distribution(name):
    check(MODELS[name], Free())


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in TRANSFORMS if hasattr(transforms, x)])
def test_transform(name):
    check(lambda f: TRANSFORMS[name](f, getattr(transforms, name)), Free())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMED)
def test_distribution_with_named_dimensions(name):
    check(NAMED[name], Named())


def test_the_tables_have_all_that_pymc_has():
    assert set(pm.distributions.__all__) - ABSTRACT - set(LEFT_OUT) == {
        name.split()[0] for name in MODELS
    }
    assert set(transforms.__all__) - ABSTRACT <= set(TRANSFORMS)
    kinds = {name for name, x in vars(pmd).items() if inspect.isclass(x) and name in vars(pm)}
    assert kinds == set(NAMED)
