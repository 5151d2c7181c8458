"""Assembly, the exercise rules and the steppers' state, against dense linear algebra."""

from contextlib import closing

import numpy as np
import pytest
from combinations import RULES, describe
from support import orders
from unsplit_support import AMERICAN, MODEL, PUT, laid_out, to_scipy, total

import hpc_heston as hh
from hpc_heston.methods.petsc.algebra.assembly import Layout, assemble, multiply
from hpc_heston.methods.petsc.algebra.counter import Counter
from hpc_heston.methods.petsc.algebra.linear import LinearSolver
from hpc_heston.methods.petsc.algebra.ninepoint import _node
from hpc_heston.methods.petsc.algebra.system import System
from hpc_heston.methods.petsc.implicit.space import Central, Space
from hpc_heston.methods.petsc.implicit.stepper import Bdf2Stepper, ThetaStepper
from hpc_heston.runtime.petsc import overriding
from hpc_heston.solver.timeloop import March

GRID = hh.Grid(13, 9, 4)
MASS = {(0, 0): 2 / 3, (0, 1): 1 / 12, (0, -1): 1 / 12, (1, 0): 1 / 12, (-1, 0): 1 / 12}


def test_a_matrix_applies_its_stencil_and_stores_no_zeros():
    random = np.random.default_rng(1)
    u, fixed = random.normal(size=(9, 13)), random.random((9, 13)) < 0.2
    stencil = {(0, 1): random.normal(size=13), (-2, 2): random.normal(size=(9, 13)), (4, 0): 3.0, (1, 1): 0.0}
    padded = np.pad(u, 4)
    expected = sum(weight * padded[4 + dj : 13 + dj, 4 + di : 17 + di] for (dj, di), weight in stencil.items())
    with laid_out(MODEL, PUT, GRID) as (_, _, partition):
        matrix = assemble(partition, stencil, fixed, 2.0)
        np.testing.assert_allclose(multiply(matrix, u), np.where(fixed, 2 * u, expected), 0, 1e-14)
        assert np.diff(to_scipy(matrix).indptr).max() == 4


def test_a_preconditioner_that_hides_the_residual_is_caught():
    diagonal = np.random.default_rng(3).uniform(1, 2, (9, 13))
    diagonal[4, 4] = 1e-15  # Jacobi magnifies this row until no other counts
    with laid_out(MODEL, PUT, GRID) as (_, _, partition), overriding({"pc_type": "jacobi", "ksp_rtol": "1e-6"}):
        matrix = assemble(partition, {(0, 0): diagonal, (0, 1): 1.0, (0, -1): -1.0})
        solver = LinearSolver(partition, Counter({}, {}, 1))
        with closing(solver), pytest.raises(hh.SolveError, match="hid the true residual"):
            solver.solve(System(matrix, 1.0), np.ones((9, 13)), np.zeros((9, 13)))


def test_numbering_goes_rank_by_rank_and_can_be_undone():
    layout = Layout(np.array([0, 2, 2, 5]), np.array([0, 0, 3, 4, 7]))  # some ranks own nothing
    numbers = layout.number(np.arange(5)[:, None], np.arange(7))
    blocks = [numbers[layout.block((band, strip))].ravel() for band in range(3) for strip in range(4)]
    assert np.concatenate(blocks).tolist() == list(range(35))
    assert all(_node(number, *layout) == node for node, number in np.ndenumerate(numbers))


@pytest.mark.parametrize("rule", RULES["implicit"])
@pytest.mark.parametrize("with_mass", [False, True])
def test_a_rule_finds_a_manufactured_complementary_solution(rule, with_mass):
    random = np.random.default_rng(2)
    truth, touching = random.normal(size=(9, 13)), random.random((9, 13)) < 0.4
    obstacle = np.where(touching, truth, truth - random.choice([0.1, np.inf], truth.shape))
    force = touching * random.uniform(0.1, 1, truth.shape)
    with laid_out(MODEL, AMERICAN, GRID, early_exercise=rule, penalty=1e10) as (method, plan, partition):
        space = Central(plan.legs[0], plan, partition, 2)
        matrix = assemble(partition, {(0, 0): 2.2, (0, 1): -0.4, (0, -1): -0.2, (1, 0): -0.3, (-1, 0): -0.3})
        mass = assemble(partition, MASS) if with_mass else None
        # Splitting puts its multiplier in u' and reaches the solution only as a steady state.
        rhs = multiply(matrix, truth) - multiply(mass if rule == "splitting" else None, force)
        u = np.zeros_like(truth)
        with closing(method.rule(space, Counter({}, {}, 1))) as solver:
            for _ in range(150 if rule == "splitting" else 1):
                solver.solve(System(matrix, 0.5, mass), rhs, obstacle, u)
    np.testing.assert_allclose(u, truth, 0, 1e-8)


class Manufactured(Space):
    """M u' = A u + source with u = cos(3 tau) at every node, M 1 = 1 and A 1 = -1."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.fixed[[0, -1]] = True

    def operator(self, now):
        return {(0, 0): -5.0, (0, 1): 1.0, (0, -1): 1.0, (1, 0): 1.0, (-1, 0): 1.0}

    def mass(self, now):
        return MASS

    def source(self, tau):
        return np.cos(3 * tau) - 3 * np.sin(3 * tau)

    def boundary(self, value, start, end):
        return np.cos(3 * end)


@pytest.mark.parametrize("kind", [ThetaStepper, Bdf2Stepper])
@pytest.mark.parametrize("spacing", ["uniform", "graded"])
def test_steppers_take_a_mass_matrix_a_source_and_boundary_values(kind, spacing):
    errors = []
    for steps in (96, 192):
        grid = GRID.replace(time_steps=steps, time_spacing=spacing)
        with laid_out(MODEL, PUT.replace(maturity=1), grid, solver_tolerance=1e-13) as (method, plan, partition):
            stepper = kind(Manufactured(plan.legs[0], plan, partition), method)
            stepper.value[:] = 1
            stepper.advance(0, steps)
            errors.append(np.abs(stepper.value - np.cos(3)).max())
            stepper.close()
    assert orders(errors)[0] == pytest.approx(2, abs=0.25)


@pytest.mark.slow
def test_psor_adapts_its_relaxation():
    def sweeps(**options):
        solution = hh.solve(MODEL, AMERICAN, hh.Grid(41, 17, 32), "implicit", early_exercise="psor", **options)
        return total(solution, "psor_iterations")

    adapted = sweeps()
    assert adapted < sweeps(relaxation=1) / 3
    assert adapted < 1.3 * sweeps(relaxation=1.7)


def test_psor_that_diverges_is_an_error():
    model = hh.Heston(5, 0.04, 0.01, 0, 0.05)
    with pytest.raises(hh.SolveError, match=r"PSOR did not converge in step \d of 4: the changes grow"):
        hh.solve(model, AMERICAN, hh.Grid(33, 17, 4), "implicit", early_exercise="psor", relaxation=1.95)


@pytest.mark.parametrize("scheme", ["cn", "bdf"])
def test_fixed_ts_steps_leave_no_slivers(scheme):
    grid = hh.Grid(13, 9, 60, time_spacing="graded")
    steps = hh.solve(MODEL, PUT, grid, "ts", scheme=scheme, adaptive=False).read("steps/ts_steps")
    assert set(steps[1:-1]) == {1}


def test_the_damped_start_keeps_gamma_free_of_ripples():
    def lowest_gamma(damping):
        solution = hh.solve(MODEL, PUT, hh.Grid(129, 17, 8), "implicit", damping=damping)
        return solution.at(np.linspace(9, 11, 101), 0.25).gamma.min()

    assert lowest_gamma(0) < 0 < lowest_gamma(4)


@pytest.mark.parametrize("scheme", ["arkimex", "bdf", "cn"])
def test_adaptive_steps_follow_their_tolerance(scheme):
    truth = hh.solve(MODEL, PUT, hh.Grid(21, 11, 4096)).read("value")
    loose, tight = (
        hh.solve(MODEL, PUT, hh.Grid(21, 11, 2), "ts", scheme=scheme, step_tolerance=size) for size in (1e-4, 1e-6)
    )
    errors = [np.abs(one.read("value") - truth).max() / PUT.strike for one in (loose, tight)]
    assert errors[1] < errors[0] / 5
    assert errors[1] < 1e-6 * total(tight, "ts_steps")  # at worst the steps' errors add up
    assert total(tight, "ts_steps") > total(loose, "ts_steps") > 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"name": "implicit", "scheme": "bdf2", "early_exercise": rule} for rule in RULES["implicit"]]
    + [{"name": "ts", "scheme": scheme, "step_tolerance": 1e-4} for scheme in ("arkimex", "bdf", "cn")],
    ids=describe,
)
def test_the_declared_state_is_all_that_a_resumed_solve_needs(options):
    option, saved = AMERICAN.replace(cash_dividends=[(0.1, 0.2)]), []

    def save(march):
        stepper = march.steppers[0]
        blocks = {name: block.copy() for name, block in march.blocks().items()}
        saved.append((march.step, blocks, dict(stepper.scalars)))

    with laid_out(MODEL, option, hh.Grid(21, 11, 20), **options) as parts:
        with closing(March(*parts)) as march:
            march.run(save)
            expected = march.prices()
        for step, blocks, scalars in saved[2::5]:
            with closing(March(*parts)) as march:
                march.step = step
                march.steppers[0].scalars.update(scalars)
                for name, block in march.blocks().items():
                    block[:] = blocks[name]
                march.run()
                np.testing.assert_allclose(march.prices(), expected, 0, 1e-12)
