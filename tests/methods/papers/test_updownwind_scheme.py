"""Sun and Sheng's operator: its entries, its orders, its discs and its maximum principle."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from support import TESTS, orders, python
from unsplit_support import laid_out, to_scipy
from updownwind_support import NAME, PUT, TABLE_ONE, box, plan, solve

import hpc_heston as hh
from hpc_heston.inputs.model import coefficients
from hpc_heston.methods.papers.updownwind.bounds import discs, keeps_ratio
from hpc_heston.methods.papers.updownwind.stencil import Balanced, weights
from hpc_heston.methods.petsc.algebra.assembly import assemble
from hpc_heston.methods.petsc.implicit.stepper import ThetaStepper

PROPERTY = settings(max_examples=25, deadline=None, derandomize=True, database=None)
BOUNDARIES = ("equation", "paper")
CURVED = {"spot_monitor": lambda spot: 2 * np.tanh(2 * (spot - 1)), "variance_monitor": lambda v: np.sqrt(v + 0.1)}


def dense(model, grid, **options):
    """The plan, and the assembled operator."""
    with laid_out(model, PUT, grid, NAME, **options) as (method, laid, partition):
        space = Balanced(laid.legs[0], laid, partition, method.boundaries == "paper")
        return laid, to_scipy(assemble(partition, space.operator(0.0), space.fixed)).toarray()


@pytest.mark.parametrize("rho", [-0.6, 0.6])
@pytest.mark.parametrize("theta", [0.15, 0.6])  # the paper's two cases: below and above twice the rate
def test_the_operator_is_the_papers_differences(rho, theta):
    model = hh.Heston(2, theta, 0.8, rho, 0.2)
    laid, matrix = dense(model, box(10, 12), boundaries="paper", **CURVED)
    x, v = laid.x, laid.v
    u = np.random.default_rng(1).random((v.size, x.size))
    u[0], u[-1] = u[1], u[-2]
    found = (matrix @ u.ravel()).reshape(u.shape)
    for j, i in np.ndindex(v.size - 2, x.size - 2):
        j, i, y = j + 1, i + 1, v[j + 1]
        dx = {s: (u[:, i + s] - u[:, i]) / (x[i + s] - x[i]) for s in (-1, 1)}
        dy = {s: (u[j + s, i] - u[j, i]) / (v[j + s] - v[j]) for s in (-1, 1)}
        pairs = [(1, 1), (-1, -1)] if rho > 0 else [(1, -1), (-1, 1)]
        cross = sum((dx[a][j + b] - dx[a][j]) / (v[j + b] - v[j]) for a, b in pairs) / 2
        expected = y * (dx[1][j] - dx[-1][j]) / (x[i + 1] - x[i - 1]) + rho * 0.8 * y * cross
        expected += 0.64 * y * (dy[1] - dy[-1]) / (v[j + 1] - v[j - 1])
        expected += (0.2 - y / 2) * dx[1 if y <= 0.4 else -1][j] + 2 * (theta - y) * dy[1 if y <= theta else -1]
        assert found[j, i] == pytest.approx(expected, abs=1e-10)
    np.testing.assert_allclose(found[[0, -1]], found[[1, -2]], atol=1e-10)


class Manufactured(Balanced):
    """u = exp(-tau) sin(2x + 1) g(v), where g meets the conditions at both ends in v."""

    def __init__(self, laid, partition, neumann):
        super().__init__(laid.legs[0], laid, partition, neumann)
        now, v = coefficients(self.problem.model, 0), laid.v[:, None]
        if neumann:
            v = v.clip(v[1], v[-2])
            g, g1, g2 = np.cos(np.pi * v), -np.pi * np.sin(np.pi * v), -(np.pi**2) * np.cos(np.pi * v)
        else:
            g, g1, g2 = 1 + (1 - v) ** 3, -3 * (1 - v) ** 2, 6 * (1 - v)
        f, f1 = np.sin(2 * laid.x + 1), 2 * np.cos(2 * laid.x + 1)
        self.shape = f * g
        self.image = -2 * v * f * g + now.rho * now.sigma * v * f1 * g1 + now.sigma**2 * v / 2 * f * g2
        self.image += (self.problem.drift(now) - v / 2) * f1 * g + (now.inflow - now.reversion * v) * f * g1

    def source(self, tau):
        return -math.exp(-tau) * (self.shape + self.image)

    def boundary(self, value, start, end):
        return math.exp(-end) * self.shape


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "options"), [(-1, {}), (1, {}), (0, {}), (0.5, CURVED), (-0.5, CURVED), (-0.5, {"boundaries": "paper"})]
)
def test_first_order_on_a_manufactured_solution(rho, options):
    errors = []
    for cells in (32, 64):
        model = hh.Heston(2, 0.3, 0.5, rho, 0.05)
        # The monitor leaves long cells at low spots, whose error of second order needs more points to fade.
        across = 4 * cells if "spot_monitor" in options else cells
        with laid_out(model, PUT, box(across, cells, 16), NAME, **options) as (method, laid, partition):
            space = Manufactured(laid, partition, "boundaries" in options)
            stepper = ThetaStepper(space, method, damping=0)
            stepper.value[:] = space.shape
            stepper.advance(0, 16)
            errors.append(np.abs(stepper.value - math.exp(-0.5) * space.shape).max())
            stepper.close()
    assert orders(errors)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rho"), [("put", -0.5), ("call", 0.5), ("put", 1), ("call", -1)])
def test_first_order_against_the_closed_form(kind, rho):
    model, option = hh.Heston(4, 0.09, 0.4, rho, 0.05, 0.02), hh.Option(kind, 1, 0.5)
    spots, variances = np.meshgrid(np.linspace(0.8, 1.2, 9), [0.2, 0.3])
    errors = []
    for cells in (32, 64):
        solution = solve(model, option, box(3 * cells, 2 * cells, 16, reach=1.2, top=0.64))
        errors.append(
            np.linalg.norm(solution.at(spots, variances).price - hh.closed_form(model, option, spots, variances))
        )
    assert orders(errors)[0] == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("implicitness", "order"), [(0.5, 2), (1, 1), (0, 1)])
def test_order_in_time(implicitness, order):
    laid, matrix = dense(TABLE_ONE, box(12, 7))
    start = np.tile(np.maximum(-np.expm1(laid.x), 0), laid.v.size)
    exact = laid.legs[0].currency(0.5) * (expm(0.5 * matrix) @ start)
    options = {"implicitness": implicitness, "solver_tolerance": 1e-13}
    errors = [np.abs(solve(TABLE_ONE, PUT, box(12, 7, n), **options).read().ravel() - exact).max() for n in (64, 128)]
    assert orders(errors)[0] == pytest.approx(order, abs=0.1)


models = st.builds(
    hh.Heston,
    kappa=st.floats(0, 6),
    theta=st.floats(0, 0.5),
    sigma=st.floats(0.2, 1.5),
    rho=st.sampled_from([-1, 1, 0]) | st.floats(-1, 1),
    rate=st.floats(0, 0.15),
    dividend_yield=st.floats(0, 0.1),
)


@PROPERTY
@given(models, st.sampled_from(BOUNDARIES), st.booleans(), st.floats(0.2, 3))
def test_the_discs_from_a_few_columns_are_those_of_the_matrix(model, boundaries, curved, top):
    options = {"boundaries": boundaries, **(CURVED if curved else {})}
    laid, matrix = dense(model, box(9, 8, top=top), **options)
    found = discs(laid.legs[0], laid.x, laid.v, boundaries == "paper")
    centres = np.diag(matrix)
    others = matrix - np.diag(centres)
    radii, rounding = np.abs(others).sum(axis=1), 1e-9 * found.diagonal
    assert found.negative_rows == (others < 1e-9 * centres[:, None]).reshape(laid.v.size, -1).any(axis=1).sum()
    if not curved:
        assert found.right == pytest.approx((centres + radii).max(), abs=10 * rounding)
        assert found.left == pytest.approx((radii - centres).max())
    kept = keeps_ratio(laid.legs[0], laid.x, laid.v)
    assert kept != any("breaks the paper's mesh-ratio" in note for note in laid.notes)
    if kept:  # Theorem 1
        assert found.right == 0
        assert np.linalg.eigvals(matrix).real.max() <= rounding


@PROPERTY
@given(
    models,
    st.sampled_from(BOUNDARIES),
    st.sampled_from(["european", "american"]),
    st.sampled_from([0.5, 1]),
    st.floats(-1, 1),
)
def test_positivity_the_maximum_principle_and_the_bound_by_the_strike(model, boundaries, exercise, implicitness, slant):
    option = hh.Option("put", 1, 0.1, exercise)
    ratio = model.sigma * max(abs(model.rho), 0.3) ** slant  # anywhere within (23) and (26)
    grid = box(16, 8, 4, top=ratio)
    options = {"boundaries": boundaries, "implicitness": implicitness, "damping": 0}
    laid = plan(model, option, grid, **options)
    diagonal = discs(laid.legs[0], laid.x, laid.v, boundaries == "paper").diagonal
    grid = grid.replace(time_steps=math.ceil(0.1 * (1 - implicitness) * diagonal + 1))
    assert not plan(model, option, grid, **options).notes
    solution = solve(model, option, grid, early_exercise="vi", solver_tolerance=1e-13, **options)
    value = solution.read()
    assert value.min() >= -1e-11 and value.max() <= 1
    if exercise == "european":  # undiscounted, nothing inside exceeds the payoff or the ends
        u = value * math.exp(model.rate * 0.1)
        assert u.max() <= max(-math.expm1(laid.x[0]), u[0, 0]) + 1e-11


def test_at_unit_correlation_it_is_k_that_equals_sigma_h():
    """The paper says h = sigma k for rho = 1."""
    model = hh.Heston(2, 0.1, 0.5, 1)
    leg, x = plan(model, PUT, box(16, 16)).legs[0], np.linspace(-0.1, 0.1, 21)

    def least(k):
        taps = weights(leg, coefficients(model, 0), x, k * np.arange(21), False)
        return min(tap.min() for offset, tap in taps.items() if offset != (0, 0))

    assert least(0.5 * 0.01) > -1e-9
    assert least(0.01 / 0.5) < -100


@pytest.mark.alone
def test_one_two_and_four_ranks_agree():
    python(TESTS / "methods/papers/ranks_updownwind.py", ranks=4)
