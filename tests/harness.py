"""Statistical checks whose tolerances come from Monte Carlo error, and shared models."""

import doctest
import os
import sys

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_mala
from pymc_mala._chain.chain import Chain
from pymc_mala._model.form import UNMAPPED
from pymc_mala._model.target import Target

# A right sampler fails one check in 1.7 million. The suite makes a few thousand.
STANDARD_ERRORS = 5.0
# Another CPU is in effect another seed, so every test must pass whatever this is.
SEED = 1 + 1000 * int(os.environ.get("SEED_SHIFT", "0"))
QUIET = {"progressbar": False, "compute_convergence_checks": False}

PIMA_MEAN = [-9.602, 0.0999, 0.03309, -0.00716, 0.00104, 0.0839, 1.305, 0.0420]
PIMA_SD = [1.733, 0.0657, 0.0069, 0.0185, 0.0225, 0.0430, 0.551, 0.0223]


def run(step, draws=1000, **options):
    """Sample through pm.sample."""
    defaults = {"tune": 500, "chains": 2, "cores": 1, "random_seed": SEED, **QUIET}
    return pm.sample(draws, step=step, **defaults | options)


def run_fast(step, draws=1000, **options):
    """Sample through pymc_mala.sample."""
    defaults = {"cores": 1, "random_seed": SEED, **QUIET}
    return pymc_mala.sample(draws, step=step, **defaults | options)


def ess(draws):
    return float(az.ess(np.asarray(draws, dtype=float), method="mean"))


def assert_mean(draws, truth, truth_error=0.0, least_ess=100):
    """Check each column of (chain, draw, ...) draws. A chain that barely moved cannot pass."""
    draws = np.asarray(draws, dtype=float)
    truth, truth_error = (np.broadcast_to(x, draws.shape[2:]) for x in (truth, truth_error))
    for index in np.ndindex(draws.shape[2:]):
        column = draws[(..., *index)]
        size = ess(column)
        assert column.std() > 0, f"{index} never moved"
        assert size >= least_ess, f"ESS of {index} is {size:.0f}"
        error = np.hypot(column.std() / np.sqrt(size), truth_error[index])
        z = (column.mean() - truth[index]) / error
        assert abs(z) < STANDARD_ERRORS, f"mean of {index} is off by {z:.1f} standard errors"


def assert_moments(draws, mean, sd, **options):
    standard = (np.asarray(draws, dtype=float) - mean) / sd
    assert_mean(standard, 0.0, **options)
    assert_mean(standard**2, 1.0, **options)


def assert_distribution(draws, distribution):
    """Check moments, three quantiles, and a KS test on draws thinned to independence."""
    draws = np.asarray(draws, dtype=float)
    assert_moments(draws, distribution.mean(), distribution.std())
    levels = np.array([0.1, 0.5, 0.9])
    below = draws[..., None] < distribution.ppf(levels)
    assert_mean(below, levels)
    slowest = min(ess(below[..., i]) for i in range(len(levels)))
    thinned = draws[:, :: int(np.ceil(3 * draws.size / slowest))]
    p_value = stats.kstest(thinned.ravel(), distribution.cdf).pvalue
    assert p_value > 2 * stats.norm.sf(STANDARD_ERRORS), f"KS test is off: p = {p_value:.1g}"


def assert_pima(draws):
    """The reference is 80,000 draws, printed to about three figures."""
    assert_moments(draws, PIMA_MEAN, PIMA_SD, truth_error=0.01)


def gaussian(mean, covariance):
    """A model whose parameters are data, so that every one of a size compiles once."""
    mean = np.asarray(mean, dtype=float)
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(mean))
        residual = x - pm.Data("mean", mean)
        pm.Potential(
            "density", -residual @ pm.Data("precision", np.linalg.inv(covariance)) @ residual / 2
        )
    return model


def normals(mean, sd):
    """Independent normals, likewise."""
    mean, sd = np.broadcast_arrays(np.atleast_1d(mean).astype(float), np.asarray(sd, float))
    with pm.Model() as model:
        x = pm.Flat("x", shape=len(mean))
        pm.Potential("density", -(((x - pm.Data("mean", mean)) / pm.Data("sd", sd)) ** 2) / 2)
    return model


def random_covariance(size, rng, spread=1.0):
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    return (rotation * np.exp(rng.uniform(-spread, spread, size))) @ rotation.T


def preconditioner_of_kind(kind, size, rng):
    """Return an argument for `preconditioner`, and the matrix that it stands for."""
    scales = rng.uniform(0.6, 1.4, size)
    if kind == "identity":
        return "identity", np.eye(size)
    if kind == "diag":
        return scales**2, np.diag(scales**2)
    if kind == "dense":
        matrix = random_covariance(size, rng, 0.7)
        return matrix, matrix
    rank = max(1, size // 3)
    vectors, values = np.linalg.qr(rng.normal(size=(size, rank)))[0], rng.uniform(0.3, 3, rank)
    matrix = np.outer(scales, scales) * (np.eye(size) + (vectors * (values - 1)) @ vectors.T)
    return pymc_mala.Preconditioner.from_low_rank(scales, vectors, values), matrix


KINDS = ["identity", "diag", "low_rank", "dense"]


class PythonNormal(Op):
    """A standard normal's log density and gradient in Python. `hook` sees each position first."""

    def __init__(self, hook=lambda x: None):
        self.hook = hook

    def make_node(self, x):
        return Apply(self, [x], [pt.dscalar(), x.type()])

    def perform(self, node, inputs, outputs):
        [x] = inputs
        replacement = self.hook(x)
        outputs[0][0] = np.array(-x @ x / 2 if replacement is None else replacement)
        outputs[1][0] = -x

    def pullback(self, inputs, outputs, cotangents):
        return [cotangents[0] * outputs[1]]

    L_op = pullback


def python_normal(hook=lambda x: None, size=2):
    with pm.Model() as model:
        pm.Potential("density", PythonNormal(hook)(pm.Flat("x", shape=size))[0])
    return model


def skip_checks(monkeypatch):
    """Turn off the check against PyMC along each chain, which calls the density a few times."""
    monkeypatch.setattr(Chain, "_check", lambda self: setattr(self.audit, "due", 10**9))


def compiled(model):
    target = Target(model, model.value_vars)
    target.compile()
    return target


def program_of(target):
    """Return the density's compiled program, or None if PyTensor's function evaluates it."""
    return target.compiler.density(target.checked(UNMAPPED)).function.compiled().program


def logp_at(target, *position):
    return target.bind({})(np.array([position], dtype=float), np.empty((1, len(position))))


def drive(step, point, draws):
    """Call a step directly. Return the last point, the draws of x, and the statistics."""
    values, rows = [], []
    for _ in range(draws):
        point, [row] = step.step(point)
        values.append(point["x"])
        rows.append(row)
    return point, np.array(values), rows


def run_example(owner, **names):
    """Run the example in a docstring. Return the value of its last line, if that has one."""
    names = {"np": np, "pm": pm, "pt": pt, **vars(sys.modules[owner.__module__]), **names}
    lines = [each.source for each in doctest.DocTestParser().get_examples(owner.__doc__ or "")]
    assert lines, f"{owner.__name__} needs an example in its docstring"
    exec("".join(lines[:-1]) + f"last = {lines[-1]}", names)
    return names["last"]
