"""The weights of `compact`: against the paper's, their orders, their stability, and on several ranks."""

import numpy as np
import pytest
from compact_support import NAME, PUT, SKEWED, TABLE_ONE, box, solve
from scipy.linalg import eigvals, expm
from scipy.sparse.linalg import spsolve
from support import TESTS, orders, python
from unsplit_support import laid_out, to_scipy

import hpc_heston as hh
from hpc_heston.discrete.events import terminal
from hpc_heston.inputs.model import coefficients
from hpc_heston.methods.papers.compact import scheme
from hpc_heston.methods.papers.compact.fourier import ANGLES, amplification, symbol
from hpc_heston.methods.papers.compact.scheme import DIFFERENCES, polynomials
from hpc_heston.methods.papers.compact.space import CompactSpace, row_weights
from hpc_heston.methods.petsc.algebra.assembly import assemble

SPOTS, VARIANCES = np.meshgrid(np.linspace(0.8, 1.2, 9), [0.04, 0.09, 0.16])


def printed(model, y, h, mend=-1):
    """gamma and alpha of (19) as [dj + 1, di + 1], in the paper's letters. With `mend` = 1 the wrong sign stays."""
    k, t, v, p, r = model.kappa, model.theta, model.sigma, model.rho, model.rate
    gamma, alpha = np.zeros((2, 3, 3))
    gamma[1, 1] = 2 / 3
    alpha[1, 1] = (
        ((4 * k**2 + v**2) / (12 * v) - v * (2 * p**2 - 5) / (3 * h**2)) * y
        - (k * v**2 + 2 * k**2 * t + v**2 * r) / (3 * v**2)
        + (-(v**4) + k**2 * t**2 - v**3 * r * p + v**2 * r**2) / (3 * v**3 * y)
    )
    corner = k * (p * v + 2 * r + t) / (24 * v) + (v**2 * r + v**3 * p - 2 * r * k * t) / (24 * v**2 * y) - k * y / 24
    for s in (1, -1):
        gamma[1, 1 + s] = 1 / 12 - s * h / 24 + s * (r - p * v) * h / (12 * v * y)
        gamma[1 + s, 1] = 1 / 12 - s * k * h / (12 * v) - s * (v**2 - k * t) * h / (12 * v**2 * y)
        gamma[1 + s, 1 + s], gamma[1 + s, 1 - s] = p / 24, -p / 24
        alpha[1, 1 + s] = (
            (-v / 24 + s * (v / 6 - k * p / 3) / h + v * (p**2 - 1) / (3 * h**2)) * y
            + (k / 12 + r / 6 - s * k * h / 24)
            - s * ((v * r - k * t * p) / (3 * v * h) + (v**2 - k * t) * h / (24 * v * y))
            - (-2 * r * v * p + k * t + 2 * r**2 - v**2) / (12 * v * y)
        )
        alpha[1 + s, 1] = (
            (-(k**2) / (6 * v) + s * (k / 3 - p * v / 6) / h + v * (p**2 - 1) / (3 * h**2)) * y
            + (k * (v**2 + 4 * k * t) / (12 * v**2) - s * k**2 * h / (12 * v))
            - s * (mend * (r * v * p - k * t) / (3 * v * h) + k * (v**2 - k * t) * h / (12 * v**2 * y))
            + (2 * k * t + v**2) * (v**2 - k * t) / (12 * v**3 * y)
        )
        alpha[1 + s, 1 + s] = corner + (2 * p + 1) * (
            (s * (2 * k + v) / (24 * h) - v * (p + 1) / (12 * h**2)) * y - s * (k * t + v * r) / (12 * v * h)
        )
        alpha[1 + s, 1 - s] = -corner + (2 * p - 1) * (
            (s * (v - 2 * k) / (24 * h) - v * (p - 1) / (12 * h**2)) * y - s * (v * r - k * t) / (12 * v * h)
        )
    return gamma, alpha


def matrices(model, grid, **options):
    """The plan, M and A."""
    with laid_out(model, PUT, grid, NAME, **options) as (method, plan, partition):
        space = CompactSpace(plan.legs[0], plan, partition, method.boundaries == "paper")
        mass = to_scipy(assemble(partition, space.mass(0.0), space.fixed, 1.0))
        return plan, mass, to_scipy(assemble(partition, space.operator(0.0), space.fixed))


@pytest.mark.parametrize("model", [TABLE_ONE, hh.Heston(1.3, 0.07, 0.6, 0.8, 0.03)])
@pytest.mark.parametrize("row", [1, 2, 40])
def test_the_weights_are_the_printed_ones_with_one_sign_mended(model, row):
    h = 0.1
    found = polynomials(coefficients(model, 0), model.rate, np.array([model.sigma * h * row]), h, model.sigma * h)
    mass, operator = (DIFFERENCES.T @ one[0] @ DIFFERENCES for one in found)
    gamma, alpha = printed(model, row * h, h)
    np.testing.assert_allclose(mass, np.pad(gamma, 1), 0, 1e-14)
    np.testing.assert_allclose(-operator, np.pad(alpha, 1), 1e-10)


def test_the_printed_sign_is_inconsistent():
    # For u = y the equation (10) gives f = -kappa (theta - v y) / v, here at y = 0.5.
    h = 1e-3
    u = np.array([[-h], [0], [h]])
    mended, wrong = ((printed(TABLE_ONE, 0.5, h, mend)[1] * u).sum() for mend in (-1, 1))
    assert mended == pytest.approx(0.8, abs=1e-4) and wrong == pytest.approx(1.1, abs=1e-4)


@pytest.mark.parametrize(("model", "lattice"), [(SKEWED, "tied"), (SKEWED.replace(rho=0), "free")])
def test_nine_points_suffice_on_tied_steps_or_without_correlation(model, lattice):
    plan, mass, operator = matrices(model, box(30, 20, top=0.3), lattice=lattice)
    assert max(np.diff(one.indptr).max() for one in (mass, operator)) == 9


@pytest.mark.parametrize(
    ("changes", "order"),
    [
        ({"theta": 0.25}, 4),
        ({"theta": 0.25, "rho": 1}, 4),
        ({"theta": 0.25, "kappa": 4, "sigma": 0.8}, 4),
        ({"sigma": 0.3, "rho": 0.7}, 4),
        ({"sigma": 1.2}, 3.25),
    ],
    ids=["tied", "rho = 1", "short variance steps", "long variance steps", "2 kappa theta = sigma^2 / 4"],
)
def test_order_on_a_manufactured_solution(changes, order):
    # The error of (M - A) u = M (u - L u), for a u with no second derivatives in v at the top, as the closure assumes.
    model, errors = SKEWED.replace(**changes), []
    for n in (2, 4):
        plan, mass, operator = matrices(model, box(16 * n, 16 * n, top=1.0), lattice="free")
        x, v = np.meshgrid(plan.x, plan.v)
        wave, slope = np.sin(2 * x + 0.3), 2 * np.cos(2 * x + 0.3)
        cosine, sine = np.cos(np.pi * v / 2), np.sin(np.pi * v / 2)
        shape = cosine**7
        rise, bend = -3.5 * np.pi * cosine**6 * sine, 1.75 * np.pi**2 * (6 * cosine**5 * sine**2 - shape)
        rate = v / 2 * ((-4 * wave - slope) * shape + 2 * model.rho * model.sigma * slope * rise)
        rate += wave * (model.sigma**2 * v / 2 * bend + model.kappa * (model.theta - v) * rise)
        rhs = (mass @ (wave * shape - rate).ravel()).reshape(x.shape)
        rhs[:, [0, -1]] = (wave * shape)[:, [0, -1]]
        errors.append(np.linalg.norm(spsolve((mass - operator).tocsc(), rhs.ravel()) - (wave * shape).ravel()) / n)
    assert orders(errors)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "kind", "smoothing", "order"),
    [
        (SKEWED.replace(theta=0.16), "put", True, 4),
        (SKEWED.replace(theta=0.16, rho=0.6), "call", True, 4),
        (SKEWED, "put", True, 3.75),  # Feller's condition barely holds, and 4 is neared slowly
        (SKEWED, "put", False, 2),
    ],
)
def test_order_against_the_closed_form(model, kind, smoothing, order):
    model, option, errors = model.replace(dividend_yield=model.rate), PUT.replace(type=kind), []
    for n in (1, 2):
        grid = box(48 * n, None, 32 * n**2, reach=1.5, top=0.75)
        prices = solve(model, option, grid, lattice="tied", smoothing=smoothing).at(SPOTS, VARIANCES).price
        errors.append(np.linalg.norm(prices - hh.closed_form(model, option, SPOTS, VARIANCES)))
    assert orders(errors)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize(("implicitness", "order"), [(0.5, 2), (1, 1), (0, 1)])
def test_order_in_time(implicitness, order):
    plan, mass, operator = matrices(SKEWED, box(14, 7))
    start = np.tile(terminal(plan.legs[0], plan.schedule.events[0], plan.x), plan.v.size)
    exact = plan.legs[0].currency(0.5) * expm(0.5 * np.linalg.solve(mass.toarray(), operator.toarray())) @ start
    values = [solve(SKEWED, PUT, box(14, 7, n), implicitness=implicitness, solver_tolerance=1e-13) for n in (64, 128)]
    errors = [np.abs(one.read().ravel() - exact).max() for one in values]
    assert orders(errors)[0] == pytest.approx(order, abs=0.1)


def test_the_papers_ends_have_no_slope():
    value = solve(SKEWED, PUT, box(30, 15, 8), boundaries="paper", solver_tolerance=1e-13).read()
    for rows in (value[:5], value[:-6:-1]):
        assert np.ptp(rows, axis=0).max() > 1e-3 and np.abs([-25, 48, -36, 16, -3] @ rows).max() < 1e-9


@pytest.mark.parametrize("model", [TABLE_ONE, TABLE_ONE.replace(rate=0, rho=0)])
def test_crank_nicolson_amplifies_no_wave_for_table_one(model):
    for h in (0.1, 0.01):
        rates = symbol(coefficients(model, 0), model.rate, 0.1 * h * np.arange(1, 60), h, 0.1 * h)
        assert max(np.abs(amplification(rates, ratio * h**2)).max() for ratio in (0.01, 1, 100)) <= 1 + 1e-11


def test_theorem_two_fails_on_a_coarse_mesh():
    model, h, step = TABLE_ONE.replace(rate=0, rho=0, theta=0.02), 0.2, 0.04
    waves = np.exp(1j * np.arange(-1, 2)[:, None] * ANGLES)
    gamma, alpha = (waves.T @ one @ waves for one in printed(model, h, h))
    factor = amplification(symbol(coefficients(model, 0), 0.0, np.array([0.02]), h, 0.02), step)[0]
    np.testing.assert_allclose(factor, (gamma - step / 2 * alpha) / (gamma + step / 2 * alpha), 1e-12)
    assert np.abs(factor).max() == pytest.approx(1.04, abs=0.002)


def growth(*model, h, k, size=20):
    """The largest rate of growth, ends included. Each wave in x leaves a small problem in v."""
    table = row_weights(coefficients(hh.Heston(*model), 0), 0.0, k * np.arange(size), h, slice(0, size), None)
    j, rates = np.arange(size)[:, None], []
    for angle in (0.1, 0.5, 1.2, 2, np.pi):
        bands = np.zeros((2, size, size + 8), complex)
        bands[:, j, j + np.arange(9)] = table @ DIFFERENCES @ np.exp(1j * angle * np.arange(-2, 3))
        rates.append(eigvals(*bands[::-1, :, 4:-4]).real.max())
    return max(rates)


def test_no_mode_grows_for_random_models():
    random, ranges = np.random.default_rng(5), np.log([[0.1, 0.01, 0.01, 0.005, 0.005], [10, 0.3, 2, 0.2, 0.1]])
    for tied in (True, False) * 30:
        kappa, theta, sigma, h, k = np.exp(random.uniform(*ranges))
        model = kappa, theta, sigma, random.choice([-1, -0.9, -0.5, 0, 0.7, 1])
        assert growth(*model, h=h, k=sigma * h if tied else k) < 1e-6, (model, h, k, tied)


@pytest.mark.parametrize(
    ("limit", "model", "h"), [("LARGEST_RHO", (1, 0.02, 0.7, -1), 0.005), ("LARGEST_SKEW", (7, 0.014, 0.07, 0.5), 0.14)]
)
def test_the_papers_weights_alone_can_grow(monkeypatch, limit, model, h):
    assert growth(*model, h=h, k=model[2] * h) < 1e-6
    monkeypatch.setattr(scheme, limit, 1e9)
    assert growth(*model, h=h, k=model[2] * h) > 5


@pytest.mark.slow
def test_one_two_and_four_ranks_agree():
    python(TESTS / "methods/papers/ranks_compact.py", ranks=4)
