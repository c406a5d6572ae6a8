"""`pm.ode.DifferentialEquation`, against closed forms and SciPy's finest solves."""

import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.ode import DifferentialEquation
from scipy import integrate, stats

import pymc_mala
from pymc_mala._backend.function import BoundFunction, FlatFunction, Graph
from pymc_mala._backend.ops import ode
from pymc_mala._backend.ops.reduce import each
from pymc_mala._compat import ode as compat
from pymc_mala._faults import FaultWarning
from pymc_mala._graph.ode import with_own_solutions
from tests.backend.compare import Inputs, in_python
from tests.harness import SEED, assert_moments, compiled, logp_at, run_fast

pytestmark = pytest.mark.xdist_group("ode")  # so that one process compiles the solver


def equation(func, times, n_states=1, n_theta=1, t0=0):
    with in_python():
        return DifferentialEquation(func, times, n_states=n_states, n_theta=n_theta, t0=t0)


def solved(op, first, theta, weights=1.0):
    """Return the states, the same beside a gradient, and that gradient of their weighted sum."""
    inputs = Inputs()
    states = op(inputs.add(np.array(first, float)), inputs.add(np.array(theta, float)))
    [steering] = with_own_solutions([states], steers=True)
    gradients = pytensor.grad((steering * weights).sum(), inputs.pieces)
    return *inputs.evaluated([states]), *inputs.evaluated([steering], [pt.concatenate(gradients)])


def forced(y, t, p):
    return [y[1], -p[0] * y[0] - p[1] * y[1] + np.sin(3 * t)]


def robertson(y, t, p):
    slow, fast = p[0] * y[0] - p[2] * y[1] * y[2], p[1] * y[1] ** 2
    return [-slow, slow - fast, fast]


def locked_down(y, t, p):
    new = p[0] * (1 - 0.6 * (t > 10) - 0.2 * (t > 17.3)) * y[0] * y[1]
    return [-new, new - p[1] * y[1]]


def ring(y, t, p):
    return p[0] * (y[np.arange(10) - 1] - y) - p[1] * y**2


def van_der_pol(y, t, p):
    return [y[1], p[0] * (1 - y[0] ** 2) * y[1] - y[0]]


CASES = {
    "uneven times": (forced, 1, [1, 1.5, 1.5, 2, 9, 9.001], [1, 0], [2, 0.3]),
    "backwards": (forced, 2, [1, 0, -3], [1, 0], [2, 0.3]),
    "stiff": (robertson, 0, np.geomspace(0.1, 1e4, 6), [1, 0, 0], [0.04, 3e7, 1e4]),
    "stiff at times": (van_der_pol, 0, np.arange(10, 100, 10), [2, 0], [50]),
    "jumps in time": (locked_down, 0, np.arange(5, 40, 5), [0.999, 0.001], [0.6, 0.2]),
    "many states": (ring, 0, [1, 2], np.linspace(0, 1, 10), [2, 0.5]),
}


@pytest.mark.parametrize("case", CASES)
def test_solutions_and_gradients(case):
    func, t0, times, first, theta = CASES[case]
    count, given = len(first), np.concatenate([first, theta])
    weights = np.cos(np.arange(len(times) * count)).reshape(-1, count)

    def finely(x):
        options = {"rtol": 1e-12, "atol": 1e-15, "mxstep": 10**5}
        return integrate.odeint(func, x[:count], [t0, *times], (x[count:],), **options)[1:]

    op = equation(func, times, count, len(theta), t0)
    states, beside_gradient, gradient = solved(op, first, theta, weights)
    np.testing.assert_array_equal(states, beside_gradient)
    np.testing.assert_allclose(states, finely(given), rtol=1e-6, atol=1e-8)
    direction = given * np.random.default_rng(0).normal(0, 1e-5, given.size)
    change = (weights * (finely(given + direction) - finely(given - direction))).sum() / 2
    assert gradient @ direction == pytest.approx(change, rel=1e-4)


def blows_up(y, t, p):
    return p[0] * y**2


@pytest.mark.parametrize(
    ("func", "theta"),
    [(blows_up, 2), (blows_up, np.nan), (lambda y, t, p: pt.cos(p[0] * t) * p[0] + 0 * y, 1e5)],
)
def test_a_solve_that_fails_gives_nan_at_every_time(func, theta):
    op = equation(func, [0.1, 1, 2])
    assert np.isnan(solved(op, [1], [theta])[0]).all()


def test_pymcs_solver_gives_nan_in_place_of_its_nonsense():
    op, inputs = equation(blows_up, [0.1, 1, 2]), Inputs()
    states = op([1.0], theta := inputs.add([0.1]))
    graph = Graph([theta], [], [pt.constant(0.0), states])
    function = FlatFunction(pm.Model(), graph, [np.ones(1)], {"mode": "FAST_COMPILE"})
    assert np.isnan(BoundFunction(function, []).arrays(np.array([2.0]), [])[0]).all()
    with in_python():
        own = states.eval({theta: [0.1]})
    np.testing.assert_array_equal(BoundFunction(function, []).arrays(np.array([0.1]), [])[0], own)


def decay(y, t, p):
    return -p[0] * y


def decaying(rate_of=lambda x: x, func=decay):
    times = np.array([0.5, 1, 2.5])
    with pm.Model() as model:
        rate = rate_of(pm.Normal("x", 1, 0.3))
        path = pm.Deterministic("path", equation(func, times)([2.0], [rate])[:, 0])
        pm.Normal("y", path, 0.2, observed=[1.5, 1.0, 0.3])
    return model, times


def test_the_posterior_and_the_stored_solution_are_exact(method, monkeypatch):
    """Half of the posterior is stiff: the state is pulled onto a curve a million times as fast."""
    monkeypatch.setattr(DifferentialEquation, "_system", None)  # PyMC's solver is never called

    def pulled(y, t, p):
        return -p[0] * y + pt.switch(p[0] > 0.7, 1e6, 1) * (2 * pt.exp(-p[0] * t) - y)

    model, times = decaying(func=pulled)
    step = pickle.loads(cloudpickle.dumps(method(model=model)))
    posterior = run_fast(step, 500).posterior
    x = posterior["x"].to_numpy()
    np.testing.assert_allclose(posterior["path"], 2 * np.exp(-x[..., None] * times), rtol=1e-6)
    grid = np.linspace(0, 2.5, 2001)
    fit = stats.norm(2 * np.exp(-grid[:, None] * times), 0.2).pdf([1.5, 1.0, 0.3]).prod(axis=1)
    weights = fit * stats.norm(1, 0.3).pdf(grid)
    mean = np.average(grid, weights=weights)
    assert_moments(x, mean, np.sqrt(np.average((grid - mean) ** 2, weights=weights)))


def test_failures_are_rejected_and_reported_even_if_the_model_would_hide_them():
    with pm.Model() as model:
        path = equation(blows_up, [1.0])([1.0], [pm.Normal("x", 0.8, 0.3)])
        pm.Potential("fit", pt.switch(path > 0, 0.0, -0.1))
    idata = pymc_mala.sample(200, model=model, chains=2, cores=1, random_seed=SEED, quiet=True)
    assert idata.posterior["x"].max() < 1
    [finding] = [x for x in pymc_mala.diagnose(idata).findings if x.kind == "invalid"]
    assert "differential equation in 'fit'" in finding.message


@pytest.mark.parametrize("part", ["solver", "right-hand side"])
def test_the_check_finds_a_wrong_solution(part, monkeypatch):
    owner, name = (ode, "_solved") if part == "solver" else (ode._RightHandSide, "_slope_at")
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *x: each(lambda v: v * 1.001, "float64", sound(*x)))
    with in_python(), pytest.warns(FaultWarning, match="disagrees"):
        compiled(decaying()[0])


def test_data_inside_the_right_hand_side_may_change():
    speed = pytensor.shared(1.0)
    target = compiled(decaying(func=lambda y, t, p: -speed * p[0] * y)[0])
    speed.set_value(3.0)
    assert target.bind({}).address
    tripled = compiled(decaying(lambda x: 3 * x)[0])
    assert logp_at(target, 0.4) == pytest.approx(logp_at(tripled, 0.4))


def test_a_function_that_has_changed_since_is_not_believed(caplog):
    caplog.set_level("INFO")
    speed = 3.0
    model, _ = decaying(func=lambda y, t, p: -speed * p[0] * y)
    speed = 1.0
    tripled = compiled(decaying(lambda x: 3 * x)[0])
    assert logp_at(compiled(model), 0.4) == pytest.approx(logp_at(tripled, 0.4))
    assert "no longer gives" in caplog.text


def test_a_subclass_with_a_solver_of_its_own_keeps_it():
    class Named(DifferentialEquation):
        pass

    class Own(DifferentialEquation):
        def _simulate(self, y0, theta):
            raise NotImplementedError

    with in_python():
        named, own = (kind(decay, [1], n_states=1, n_theta=1) for kind in (Named, Own))
    assert compat.is_equation(named)
    assert not compat.is_equation(own)


def test_a_pulse_between_two_of_the_times_is_felt_by_the_solver_and_by_the_check():
    op = equation(lambda y, t, p: p[0] * (t > 50) * (t < 50.5) + 0 * y, [50, 50.5, 200])
    with pm.Model() as model:
        pm.Potential("fit", op([0.0], [pm.Flat("x", initval=1.0)])[-1, 0])
    assert logp_at(compiled(model), 4.0) == pytest.approx(2.0, rel=1e-5)


def test_a_root_of_a_state_that_starts_at_zero_has_a_gradient():
    op = equation(lambda y, t, p: [p[0] + 0 * y[0], p[1] * pt.sqrt(y[0])], [1.0], 2, 2)
    gradient = solved(op, [0, 0], [4, 3], np.array([0.0, 1.0]))[2]
    np.testing.assert_allclose(gradient[2:], [1 / 2, 4 / 3], rtol=1e-3)


def test_predictions_use_our_solver(monkeypatch):
    monkeypatch.setattr(DifferentialEquation, "_system", None)
    speed = pytensor.shared(3.0)
    model, times = decaying(func=lambda y, t, p: -speed * p[0] * y)
    with model, pymc_mala.as_default():
        prior = pm.sample_prior_predictive(5, random_seed=SEED)["prior"]
    exact = 2 * np.exp(-3 * prior["x"].to_numpy()[..., None] * times)
    np.testing.assert_allclose(prior["path"], exact, rtol=1e-5, atol=1e-9)


def test_one_equation_for_each_of_several_units():
    speed = pytensor.shared(1.0)
    op = equation(lambda y, t, p: -speed * p[0] * y, [1.0, 2.0])
    with pm.Model() as model:
        rates = pm.Normal("rates", 1, 0.1, shape=3)
        paths = pytensor.map(lambda x: op([1.0], [x])[:, 0], [rates], return_updates=False)
        pm.Potential("fit", pt.log(paths).sum())
    density, gradient = compiled(model).bind({}), np.empty((1, 3))
    density(np.ones((1, 3)), gradient)
    assert density.address
    np.testing.assert_allclose(gradient, -3, rtol=1e-6)
