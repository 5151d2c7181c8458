"""Shell matrices and the ADI preconditioner, against assembled matrices and direct solves."""

import re

import numpy as np
import pytest
from checkpoint_support import stop_at
from scipy import sparse
from unsplit_support import MODEL, PUT, laid_out, total

import hpc_heston as hh
from hpc_heston.discrete.central import ALONG_V, SCALED, STEADY
from hpc_heston.inputs.output import Output
from hpc_heston.methods import make_method
from hpc_heston.methods.petsc.algebra.adi_kernels import LineSolves, Operator
from hpc_heston.methods.petsc.algebra.assembly import assemble, multiply
from hpc_heston.methods.petsc.algebra.pinned import PinnedLines
from hpc_heston.methods.petsc.algebra.separated import Separated, shell
from hpc_heston.methods.petsc.implicit.space import Central
from hpc_heston.runtime import memory
from hpc_heston.solver.job import Job

SKEWED, YEAR = hh.Heston(2, 0.04, 0.5, -0.7, 0.03), hh.Option("put", 1, 1)
DIRECT = "-ksp_type preonly -pc_type lu"
RANDOM = np.random.default_rng(4)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize(
    ("model", "option", "columns"),
    [
        (SKEWED, YEAR, 16),
        (SKEWED.replace(jump_intensity=0.5, jump_mean=-0.1, jump_std=0.2), YEAR.replace(barrier_low=0.8), 21),
        (SKEWED.replace(leverage=lambda time, spot: 1 + 0.3 * np.tanh(spot)), YEAR, 13),
    ],
)
def test_a_shell_multiplies_like_the_assembled_matrix(model, option, columns, order):
    with laid_out(model, option, hh.Grid(columns, 11, 4)) as (_, plan, partition):
        space = Central(plan.legs[0], plan, partition, order)
        u, added = RANDOM.random((2, *partition.block_shape))
        speed = multiply(assemble(partition, space.operator(0.3), space.fixed), u)
        operator = Operator(partition)
        operator.follow(space.tables(0.3))
        matrix = shell(Separated(operator, 0.01, 2.0, added))
        given, product = matrix.createVecs()
        given.array[:] = u.ravel()
        matrix.mult(given, product)
        np.testing.assert_allclose(product.array, ((2 + added) * u - 0.01 * speed).ravel(), 1e-12, 1e-12)


def directions(tables):
    """A_x and A_v as dense matrices."""
    rows, columns = tables.levels.size, tables.free.size
    spot = [sparse.diags(tables.spot[:, part].T, range(5), (columns, columns + 4)) for part in (STEADY, SCALED)]
    steady, scaled = (one.toarray()[:, 2:-2] for one in spot)
    variance = np.zeros((rows, rows + 2))
    for j in range(rows):
        variance[j, max(j - 2, 0) : max(j - 2, 0) + 5] = tables.variance[j, ALONG_V]
    along_x = np.kron(np.eye(rows), steady) + np.kron(np.diag(tables.levels), scaled)
    return along_x, np.kron(variance[:, :rows], np.diag(tables.free))


@pytest.mark.parametrize("kind", [LineSolves, PinnedLines])
@pytest.mark.parametrize(("order", "points"), [(2, (21, 19)), (4, (16, 16)), (4, (131, 8))])
def test_line_solves_invert_the_two_factors(kind, order, points):
    with laid_out(SKEWED, YEAR.replace(barrier_high=1.5), hh.Grid(*points, 4)) as (_, plan, partition):
        tables, operator = Central(plan.legs[0], plan, partition, order).tables(0.0), Operator(partition)
    operator.follow(tables)
    lines = kind(operator)
    given, mobility = RANDOM.random(partition.block_shape), np.ones(partition.block_shape)
    if kind is PinnedLines:
        lines.mobility[:] = mobility = RANDOM.choice([0, 0.3, 1, 1], given.shape)
        mobility[: 2 if order == 4 else 0] = lines.mobility[: 2 if order == 4 else 0] = 0  # rows that it shortens
    lines.factorise([1.0, 0.02])
    lines.given[:] = given
    one, two = (np.eye(given.size) - 0.02 * mobility.reshape(-1, 1) * part for part in directions(tables))
    expected = np.linalg.solve(two, np.linalg.solve(one, 3 * (mobility * given).ravel()))
    np.testing.assert_allclose(lines.solve(1, 3.0).ravel(), expected, 0, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "option", "options"),
    [
        # With one pass of the factors, the preconditioned residual would hide an error a hundred times the tolerance.
        (hh.Heston(0.5, 0.04, 1, -0.9, 0.02), YEAR.replace(maturity=3), {}),
        # Far stiffer in x than in v: lines that run on through the exercise region stall GMRES.
        (SKEWED, hh.Option("put", 1, 0.02, "american"), {"early_exercise": "penalty"}),
        (SKEWED, YEAR.replace(exercise="american"), {"early_exercise": "penalty", "penalty": 100}),
        (SKEWED, YEAR.replace(exercise="american"), {"early_exercise": "penalty", "method": "compact"}),
    ],
)
def test_long_steps_are_solved_to_the_tolerance(model, option, options):
    options = {"method": "implicit", "damping": 1, "error": False} | options
    grid = hh.Grid(81, 41, 2) if option.exercise == "american" else hh.Grid(129, 65, 2)
    if options["method"] == "compact":
        options["lattice"] = "free"
    found, exact = (hh.solve(model, option, grid, petsc_options=text, **options) for text in ("", DIRECT))
    assert "steps/multigrid_fallbacks" not in found.names
    assert np.sqrt(np.mean(np.square(found.read("value") - exact.read("value")))) < 2e-9


@pytest.mark.parametrize("rule", ["splitting", "penalty"])
def test_factors_that_only_resemble_the_matrix_still_meet_the_tolerance(rule):
    given = SKEWED, YEAR.replace(exercise="american"), hh.Grid(41, 21, 8), "compact"
    options = {"early_exercise": rule, "lattice": "free", "error": False}
    found, exact = (hh.solve(*given, petsc_options=text, **options) for text in ("", DIRECT))
    assert "steps/multigrid_fallbacks" not in found.names
    assert np.sqrt(np.mean(np.square(found.read("value") - exact.read("value")))) < 8 * 1e-10


@pytest.mark.parametrize(
    ("options", "stored"),
    [
        ("", False),
        ("-ksp_type bcgs -ksp_rtol 1e-8 -ksp_converged_reason", False),
        ("-pc_type mg", True),
        ("-pc_type ilu", True),
        ("-PC_type gamg", True),
        ("-mg_levels_ksp_max_it 2", True),
        ("-ksp_type richardson", True),
        ("-ksp_view_mat ::ascii_info", True),
    ],
)
@pytest.mark.parametrize("source", ["job", "environment"])
def test_options_that_may_need_entries_get_them(options, stored, source, capfd, monkeypatch):
    if source == "job":
        hh.solve(MODEL, PUT, hh.Grid(17, 9, 1), "implicit", petsc_options=f"{options} -ksp_view", error=False)
        kinds = set(re.findall(r"Mat Object.*\n *type: (\w+)", capfd.readouterr().out))
        assert kinds == {"seqaij" if stored else "python"}
    else:
        monkeypatch.setenv("PETSC_OPTIONS", options)
    method = make_method({"name": "implicit", "petsc_options": options * (source == "job")})
    assert (method.bytes_per_point() > 1000) == stored


# The longest of these graded steps take ADI's factors more iterations than this, and multigrid fewer.
STALLING = (SKEWED, YEAR.replace(exercise="american"), hh.Grid(33, 17, 8), "implicit")
FEW = {"petsc_options": "-ksp_max_it 20", "error": False}


def test_multigrid_takes_over_from_a_solve_that_fails(tmp_path):
    whole = hh.solve(*STALLING, **FEW)
    step = np.flatnonzero(whole.read("steps/multigrid_fallbacks")).item()
    assert 0 < step < 6
    np.testing.assert_allclose(whole.read("value"), hh.solve(*STALLING, petsc_options=DIRECT).read("value"), 0, 1e-8)
    stop_at(step + 1, *STALLING, checkpoint=tmp_path / "put", **FEW)
    resumed = hh.solve(*STALLING, checkpoint=tmp_path / "put", **FEW)
    assert total(resumed, "ksp_iterations") == total(whole, "ksp_iterations")
    np.testing.assert_allclose(resumed.read("value"), whole.read("value"), 0, 1e-12)


def test_multigrid_does_not_take_over_if_it_would_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "_SMALL", 0)
    monkeypatch.setattr(memory, "available", lambda: 1000 * 33 * 17)
    with pytest.raises(hh.SolveError, match="linear solver did not converge .* after 20 iterations"):
        hh.solve(*STALLING, **FEW)


@pytest.mark.parametrize("name", ["implicit", "ts", "compact"])
def test_the_declared_time_follows_the_rule_only_under_early_exercise(name):
    def seconds(exercise, rule, options=""):
        method = make_method({"name": name, "early_exercise": rule, "petsc_options": options})
        option = YEAR.replace(exercise=exercise)
        plan = method.plan(Job(MODEL, option, hh.Grid(33, 17, 4), Output(), method))
        return method.step_seconds(plan) / (plan.x.size * plan.v.size)

    european = seconds("european", "penalty")
    assert seconds("european", "psor") == european < seconds("european", "penalty", "-pc_type mg")
    assert european < seconds("american", "penalty") < seconds("american", "penalty", "-pc_type mg")


@pytest.mark.parametrize("rho", [0, 0.9])
def test_newtons_short_cuts_are_dropped_where_they_would_cycle(rho):
    given = hh.Heston(3, 0.04, 0.01, rho, 0.05), hh.Option("put", 50, 3, "american"), hh.Grid(65, 33, 6), "implicit"
    where = {"spots": [50], "variances": [0.04], "error": False}
    penalty, vi = (hh.solve(*given, early_exercise=rule, **where).at(50, 0.04).price for rule in ("penalty", "vi"))
    assert penalty == pytest.approx(vi, abs=1e-6)
