"""The user's PETSc options: they reach the solvers, last for one solve, and are reported if unread or bad."""

import csv
import re
import warnings

import numpy as np
import pytest
from support import ROOT, cli, python
from unsplit_support import AMERICAN, MODEL, PUT, total

import hpc_heston as hh
from hpc_heston.methods import make_method
from hpc_heston.runtime.petsc import petsc
from hpc_heston.runtime.petsc_options import parse_options

GRID = hh.Grid(33, 17, 4)
SMALL = [f"--set=grid.{key}" for key in ("spot_points=33", "variance_points=17", "time_steps=4")]
JOB = ["run", ROOT / "jobs" / "american_put.toml", "--set=method.name=implicit", *SMALL, "--format=csv"]


def solve(options, method="implicit", option=PUT, **others):
    with warnings.catch_warnings():
        warnings.simplefilter("error", hh.HestonWarning)
        return hh.solve(MODEL, option, GRID, method, petsc_options=options, **others)


def test_options_are_read_as_on_a_command_line():
    text = "-ksp_monitor -shift -1e-3 --KSP_type cg -low -inf -view ':my file' -ksp_type bcgs"
    expected = {"ksp_monitor": "", "shift": "-1e-3", "ksp_type": "bcgs", "low": "-inf", "view": ":my file"}
    assert parse_options(text) == expected


@pytest.mark.parametrize("text", ["ksp_type cg", "-ksp_type cg gmres", "-ksp_type 'cg", "-a -ksp_type=cg"])
def test_unreadable_options_are_refused(text):
    with pytest.raises(hh.InputError, match="method.petsc_options"):
        solve(text, "adi")


def test_options_last_for_one_solve_and_leave_the_callers_own(capfd):
    database = petsc().Options()
    database.setValue("ksp_type", "bcgs")
    try:
        before = database.getAll()
        direct = solve("-ksp_type preonly -pc_type lu", damping=1)
        with pytest.raises(hh.InputError):
            solve("-pc_type nonesuch")
        assert database.getAll() == before
    finally:
        database.delValue("ksp_type")
    usual = solve("", damping=1)
    assert total(direct, "ksp_iterations") == 4 < total(usual, "ksp_iterations")
    np.testing.assert_allclose(usual.read("value"), direct.read("value"), 0, 1e-7)
    assert capfd.readouterr().out == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "shown", "others"),
    [
        ("-ksp_type bcgs -ksp_view", "type: bcgs", {}),
        ("-pc_mg_levels 2 -mg_levels_pc_type sor -ksp_view", "levels=2.*type: sor", {}),
        ("-ksp_monitor", "KSP Residual norm", {"method": "ts"}),
        ("-snes_monitor -ksp_monitor", "SNES Function norm.*KSP Res", {"option": AMERICAN, "early_exercise": "vi"}),
        ("-ts_type bdf -ts_view", "type: bdf", {"method": "ts"}),
        ("-ts_type cn -ts_atol 1e-3 -ts_monitor", "TS dt", {"method": "ts"}),
        ("-ts_arkimex_type 4 -ts_view", "ARK IMEX 4", {"method": "ts"}),
        ("-log_view", "Set-up.*Stepping.*Finishing", {"method": "adi"}),
    ],
)
def test_options_reach_the_solvers(options, shown, others, capfd):
    solve(options, **others)
    assert re.search(shown, capfd.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    "options", ["-snes_type vinewtonssls", "-pc_type ilu", "-pc_type mg", "-ksp_type preonly -pc_type lu"]
)
def test_other_solvers_of_the_inequality_agree(options):
    usual, other = (solve(text, option=AMERICAN, early_exercise="vi").read("value") for text in ("", options))
    np.testing.assert_allclose(other, usual, 0, 1e-6)


def test_a_relative_tolerance_replaces_the_absolute_one():
    counts = [total(solve(options), "ksp_iterations") for options in ("-ksp_rtol 1e-3", "", "-ksp_rtol 1e-13")]
    assert counts[0] < counts[1] < counts[2]


@pytest.mark.parametrize("method", ["adi", "implicit", "ts"])
def test_a_misspelt_option_is_reported_every_time(method):
    for _ in range(2):
        with pytest.warns(hh.HestonWarning, match="nothing read -ksp_tpye;"):
            hh.solve(MODEL, PUT, GRID, method, petsc_options="-ksp_tpye cg")


@pytest.mark.parametrize(
    ("options", "said", "others"),
    [
        ("-ksp_type nonesuch", "KSP type nonesuch", {}),
        ("-ksp_rtol small", "small", {}),
        ("-mg_levels_pc_type nonesuch", "PC type nonesuch", {"method": "ts"}),
        ("-ts_type nonesuch", "nonesuch", {"method": "ts"}),
        ("-ts_type rk", "use arkimex, bdf", {"method": "ts"}),
        ("-snes_type newtonls", "must respect bounds", {"option": AMERICAN, "early_exercise": "vi"}),
        ("-log_view :no/such/folder/log", "cannot write", {}),
        ("-log_view draw", "-log_view takes", {}),
    ],
)
def test_a_bad_value_is_bad_input(options, said, others):
    with pytest.raises(hh.InputError, match=f"^method.petsc_options: [^\n]*{said}[^\n]*$"):
        solve(options, **others)


@pytest.mark.parametrize(
    ("options", "said", "others"),
    [
        ("-ksp_max_it 1", "linear solver .* step 1 of 4: DIVERGED_(MAX_IT|ITS)", {}),
        ("-ksp_max_it 1", "linear solver .* step 1 of 4: DIVERGED_(MAX_IT|ITS)", {"method": "ts"}),
        ("-snes_max_it 1", "inequality .* step 1 of 4: DIVERGED_MAX_IT", {"option": AMERICAN, "early_exercise": "vi"}),
    ],
)
def test_divergence_names_the_step_and_the_reason(options, said, others):
    with pytest.raises(hh.SolveError, match=said):
        solve(options, **others)


@pytest.mark.slow
def test_the_command_takes_options_after_two_dashes_and_from_the_environment(tmp_path):
    environment = {"PETSC_OPTIONS": "-ksp_type preonly -pc_type jacobi -log_view :log.txt"}
    done = cli(*JOB, "--", "-pc_type", "redundant", "-ksp_tpye", "cg", ranks=2, cwd=tmp_path, env=environment)
    assert len(list(csv.DictReader(done.stdout.splitlines()))) == 10
    assert done.stderr.count("nothing read -ksp_tpye;") == 1
    log = (tmp_path / "log.txt").read_text()
    assert re.search(r"with 2 process.*Stepping.*KSPSolve", log, re.DOTALL) and log.count("Summary of Stages") == 1
    assert hh.load(tmp_path / "american_put.h5").read("steps/ksp_iterations")[-1] == 1


def test_without_petsc_the_methods_say_what_to_install():
    script = """
import sys
sys.modules["petsc4py"] = None
import hpc_heston as hh
for method in ("implicit", "ts"):
    try:
        hh.solve(hh.Heston(1, 0.04, 0.3, 0), hh.Option("put", 1, 1), method=method)
    except hh.InputError as error:
        print(error)
"""
    assert python("-c", script).stdout.count("install the mpi extra") == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "most"),
    [({}, 400), ({"petsc_options": "-pc_type mg"}, 2200), ({"early_exercise": "vi", "damping": 1}, 600)],
)
def test_the_declared_memory_is_near_the_peak(options, most):
    option = (0.02, "american") if "early_exercise" in options else (1,)
    script = f"""
import hpc_heston as hh
def peak(*points):
    given = hh.Heston(5, 0.16, 0.9, 0.1, 0.1), hh.Option("put", 1, *{option!r}), hh.Grid(*points, 2)
    hh.solve(*given, "implicit", **{options!r})
    return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
small = peak(17, 9)
print((peak(385, 193) - small) / (385 * 193))
"""
    declared = make_method({"name": "implicit", **options}).bytes_per_point()
    assert 0.5 * declared < float(python("-c", script).stdout) <= declared <= most
