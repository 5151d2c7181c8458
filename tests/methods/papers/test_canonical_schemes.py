"""The two sheared schemes are the papers', reach their orders, and keep the papers' bounds."""

import math

import numpy as np
import pytest
from canonical_support import BOTH, ETD, EXPLICIT, PAPER, QUIET, box, started
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm
from support import TESTS, orders, python

import hpc_heston as hh
from hpc_heston.methods.papers.canonical.etd import poisson

pytestmark = pytest.mark.filterwarnings(QUIET)
PUT, CALL, AMERICAN = hh.Option("put", 1, 0.5), hh.Option("call", 1, 0.5), hh.Option("put", 1, 0.5, "american")
SPOTS, VARIANCES = np.meshgrid(np.linspace(0.8, 1.2, 9), [0.04, 0.09, 0.16])
WHERE = {"spots": [0.8, 1.2], "variances": [0.04, 0.16]}


def printed_matrix(model, plan, decay):
    """The thesis's (79), in its own variables. Its y falls as v rises, and m = rho / sqrt(1 - rho^2) has a sign."""
    tilde = math.sqrt(1 - model.rho**2)
    m, h = model.rho / tilde, tilde * model.sigma * (plan.x[1] - plan.x[0])
    nodes = np.arange(plan.v.size * plan.x.size).reshape(plan.v.size, -1)
    matrix, lean = np.zeros((nodes.size, nodes.size)), int(np.sign(m))
    for j, v in list(enumerate(plan.v))[1:-1]:
        alpha, beta = tilde**2 * model.sigma**2 * v / 2, tilde * model.sigma * (model.rate - v / 2) / 2
        gamma = (model.rho * model.sigma * (model.rate - v / 2) - model.kappa * (model.theta - v)) / 2
        for i in range(1, plan.x.size - 1):
            row = matrix[nodes[j, i]]
            row[nodes[j, i]] = -2 * alpha / h**2 - 2 * alpha / (m * h) ** 2 - decay
            for side in (1, -1):
                row[nodes[j - side * lean, i]] = alpha / (m * h) ** 2 + side * gamma / (m * h)
                row[nodes[j + side * lean, i + side]] = alpha / h**2 + side * beta / h
    return matrix


@pytest.mark.parametrize("rho", [0.6, -0.6])
def test_an_explicit_step_is_the_papers(rho):
    model = hh.Heston(2, 0.1, 0.5, rho, 0.05)
    plan, stepper = started(EXPLICIT, model, CALL, box(10, 0.5, 0.05, 0.3, 100), **PAPER)
    k, spots = 0.005, np.exp(plan.x)
    np.testing.assert_allclose(stepper.value[3], np.maximum(spots - 1, 0), 0, 1e-15)  # (47)
    old = stepper.value[:] = np.random.default_rng(1).random(stepper.value.shape)
    stepper.advance(7, 8)
    new = old + k * (printed_matrix(model, plan, 0) @ old.ravel()).reshape(old.shape)  # (45)
    new[:, -1] += k * 0.05 * math.exp(0.05 * 7 * k) * spots[-1]  # (53)
    new[-1] = math.exp(0.05 * 8 * k) * spots  # (49)
    new[:, 0] = 0  # (48)
    new[0] = new[1]  # (51)
    np.testing.assert_allclose(stepper.value, new, 0, 1e-14)


@pytest.mark.parametrize("form", ["linear", "nielsen"])
@pytest.mark.parametrize(("rho", "steps"), [(0.6, 100), (-0.6, 1)])
def test_an_exponential_step_is_the_thesiss(form, rho, steps):
    model, k = hh.Heston(2, 0.1, 0.5, rho, 0.05), 0.5 / steps
    options = {"penalty": 20, "penalty_form": form, "allow_unstable": True, **PAPER}
    plan, stepper = started(ETD, model, AMERICAN, box(10, 0.5, 0.05, 0.3, steps), **options)
    noise = np.random.default_rng(1).uniform(-0.1 * (form == "linear"), 0.1, stepper.value.shape)
    old = stepper.value[:] = stepper.value + noise
    stepper.advance(0, 1)
    gap, epsilon = old - (1 - np.exp(plan.x)), 0.05 / 20
    force = 20 * np.maximum(-gap, 0) if form == "linear" else epsilon * 0.05 / (gap + epsilon)
    force[[0, -1]] = force[:, [0, -1]] = 0  # (80)
    half = expm(k / 2 * printed_matrix(model, plan, 0.05))
    new = half @ half @ old.ravel() + k / 6 * (np.eye(old.size) + 4 * half + half @ half) @ force.ravel()  # (87)
    np.testing.assert_allclose(stepper.value.ravel(), new, 0, 1e-10)


@pytest.mark.parametrize("mean", [1e-9, 0.3, 1, 40, 1e5])
def test_the_series_has_poissons_weights(mean):
    law = poisson(mean)
    np.testing.assert_allclose(law, stats.poisson.pmf(np.arange(law.size), mean), 1e-8, 1e-200)
    assert law @ np.arange(law.size) == pytest.approx(mean, rel=2e-11, abs=0)


def manufactured(model, x, v, tau, decay):
    """u = exp(-tau) sin(2 x + 5 v + 1) + x v^2, and the source that makes it solve the equation."""
    sine, cosine = (math.exp(-tau) * wave(2 * x + 5 * v + 1) for wave in (np.sin, np.cos))
    u, u_x, u_v = sine + x * v**2, 2 * cosine + v**2, 5 * cosine + 2 * x * v
    bends = -4 * sine + 2 * model.rho * model.sigma * (2 * v - 10 * sine) + model.sigma**2 * (2 * x - 25 * sine)
    drifts = (model.rate - v / 2) * u_x + model.kappa * (model.theta - v) * u_v
    return u, -sine - v / 2 * bends - drifts + decay * u


@pytest.mark.slow
@pytest.mark.parametrize("name", BOTH)
@pytest.mark.parametrize(
    ("rho", "lattice"),
    [(0.6, "rhomboid"), (-0.6, "rhomboid"), (1, "rhomboid"), (-1, "rhomboid"), (0, "auto"), (-0.7, "free")],
)
def test_order_in_space_on_a_manufactured_solution(name, rho, lattice):
    model, errors, inner = hh.Heston(1, 0.2, 0.5, rho, 0.05), [], np.s_[1:-1, 1:-1]
    for cells in (20, 40):
        grid = box(cells, 0.5, 0.1, 0.4, cells**2 // 4).replace(
            variance_points=None if lattice == "rhomboid" else cells // 2 + 1
        )
        plan, stepper = started(name, model, PUT.replace(maturity=0.1), grid, lattice=lattice, boundaries="paper")
        nodes, decay = (model, plan.x, plan.v[:, None]), model.rate * (name == ETD)
        stepper.value[:] = manufactured(*nodes, 0, decay)[0]
        for n, size in enumerate(plan.schedule.sizes):
            exact = manufactured(*nodes, plan.schedule.tau[n + 1], decay)[0]
            source = manufactured(*nodes, plan.schedule.tau[n] + size / 2, decay)[1][inner]
            if name == ETD:  # the source takes the penalty term's place, and also moves the edges
                force = stepper.partition.owned(stepper.force)
                force[:], force[inner] = (exact - stepper.value) / size, source
            stepper.advance(n, n + 1)
            if name == EXPLICIT:
                stepper.value[:], stepper.value[inner] = exact, stepper.value[inner] + size * source
        errors.append(np.abs(stepper.value - exact).max())
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


SKEWED = hh.Heston(2, 0.09, 0.5, -0.6, 0.04, 0.01)
STEPPED = SKEWED.replace(kappa=hh.Curve([0, 0.2], [3, 1]), theta=hh.Curve([0, 0.3], [0.05, 0.2]))
MODELS = {
    "skewed": SKEWED,
    "feller-violated": hh.Heston(1, 0.06, 0.6, 0.5, 0.04),
    "uncorrelated": SKEWED.replace(rho=0),
    "kappa-and-theta-change": STEPPED,
    "all-change": STEPPED.replace(
        sigma=hh.Curve([0, 0.1], [0.3, 0.5]),
        rho=hh.Curve([0, 0.25], [-0.7, 0.4]),
        rate=hh.Curve([0, 0.2], [0.01, 0.08]),
        dividend_yield=hh.Curve([0, 0.4], [0.03, 0]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "option"), [(EXPLICIT, CALL), (ETD, PUT)])
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_order_in_space_against_the_closed_form(name, option, model):
    exact = hh.closed_form(model, option, SPOTS, VARIANCES)
    solutions = (hh.solve(model, option, hh.Grid(cells + 1), name, **WHERE) for cells in (64, 128))
    errors = [np.linalg.norm(solution.at(SPOTS, VARIANCES).price - exact) for solution in solutions]
    assert orders(errors)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(
    ("name", "option", "options"),
    [(EXPLICIT, PUT, {}), (ETD, AMERICAN, {}), (ETD, AMERICAN, {"penalty_form": "nielsen", "penalty": 200})],
)
def test_order_in_time(name, option, options):
    grids = (hh.Grid(25, None, steps) for steps in (400, 800, 1600))
    values = [hh.solve(SKEWED, option, grid, name, **WHERE, **options).read() for grid in grids]
    assert orders(np.abs(np.diff(values, axis=0)).max(axis=(1, 2)))[0] == pytest.approx(1, abs=0.1)


def test_without_a_penalty_one_exponential_step_is_exact():
    one, many = (hh.solve(SKEWED, PUT, hh.Grid(49, None, steps), ETD, **WHERE).read() for steps in (1, 300))
    np.testing.assert_allclose(one, many, 0, 1e-10)


@st.composite
def within_the_conditions(draw):
    """A model and a rhomboid with h just within (81), (88) and (96), and the bounds (76) and (113) without lambda."""
    kappa, theta, sigma, size, rate, low, span = (
        draw(st.floats(*ends))
        for ends in [(0, 3), (0.01, 0.4), (0.4, 1.5), (0.2, 0.9), (0, 0.1), (0.05, 0.2), (0.1, 0.4)]
    )
    rho, tilde = size * draw(st.sampled_from([-1, 1])), math.sqrt(1 - size**2)
    m, v = size / tilde, np.array([low, low + span])
    beta, gamma = tilde * sigma * (rate - v / 2) / 2, (rho * sigma * (rate - v / 2) - kappa * (theta - v)) / 2
    h = 0.999 * tilde**2 * sigma**2 * low / 2 / max(*np.abs(beta), *(m * np.abs(gamma)))  # (96), the strictest
    rows = max(math.ceil(span / (m * h)), 7)
    dx = span / rows / (size * sigma)
    return hh.Heston(kappa, theta, sigma, rho, rate), box(16, 8 * dx, *v, 40), (size * dx) ** 2 / v[1]


PROPERTY = settings(max_examples=30, deadline=None, derandomize=True, database=None)


@PROPERTY
@given(within_the_conditions(), st.sampled_from(["put", "call"]))
def test_explicit_steps_are_non_negative_bounded_and_keep_the_maximum_principle(case, kind):
    model, grid, k = case
    plan, stepper = started(EXPLICIT, model, hh.Option(kind, 1, 40 * k * (1 - 1e-9)), grid, **PAPER)
    assert not plan.notes
    lean, u = int(np.sign(model.rho)), stepper.value
    for n in range(40):
        five = np.array([np.roll(u, move, (0, 1)) for move in [(0, 0), (1, 0), (-1, 0), (1, lean), (-1, -lean)]])
        stepper.advance(n, n + 1)
        assert ((five.min(axis=0) - 1e-14 <= u) & (u <= five.max(axis=0) + 1e-14))[1:-1, 1:-1].all()  # Lemma 6
        ceiling = 1 if kind == "put" else math.exp(plan.x[-1] + model.rate * plan.schedule.tau[n + 1])  # (103)
        assert u.min() >= 0 and u.max() <= ceiling * (1 + 1e-13)


@PROPERTY
@given(within_the_conditions(), st.floats(1, 2000), st.sampled_from(["linear", "nielsen"]))
def test_exponential_steps_stay_between_zero_and_the_strike(case, penalty, form):
    model, grid, explicit = case
    k = 1 / (penalty + model.rate + 1 / explicit)
    option = AMERICAN.replace(maturity=40 * k * (1 - 1e-9))
    plan, stepper = started(ETD, model, option, grid, penalty=penalty, penalty_form=form, **PAPER)
    assert not plan.notes
    stepper.value[1:-1, 1:-1] = (
        np.random.default_rng(2).random(stepper.value.shape)[1:-1, 1:-1].round()
    )  # the worst data
    for n in range(40):
        stepper.advance(n, n + 1)
        assert stepper.value.min() >= 0 and stepper.value.max() <= 1 + 1e-13  # Theorem 1


@pytest.mark.parametrize("name", BOTH)
def test_the_value_is_the_whole_state(name):
    arguments = name, STEPPED, AMERICAN, hh.Grid(25), WHERE
    (_, whole), (_, resumed) = started(*arguments), started(*arguments)
    whole.advance(0, 5)
    resumed.state()["value"][:] = whole.state()["value"]
    whole.advance(5, 12)
    for n in range(5, 12):
        resumed.advance(n, n + 1)
    np.testing.assert_allclose(resumed.value, whole.value, 0, 1e-15)


@pytest.mark.slow
def test_one_two_and_four_ranks_agree():
    python(TESTS / "methods/papers/ranks_canonical.py", ranks=4)
