"""The two examples of docs/how-to/develop.md: each extends the package from one short file."""

import runpy

import numpy as np
import pytest
from checkpoint_support import stop_at
from scipy.special import ndtr
from support import ROOT, python

import hpc_heston as hh
from hpc_heston.equation.registry import EQUATIONS
from hpc_heston.methods import METHODS

EXAMPLES = ROOT / "examples"


@pytest.fixture
def load():
    """Run an example's definitions, and forget what it registers afterwards."""
    yield lambda name: runpy.run_path(str(EXAMPLES / f"{name}.py"))
    METHODS.pop("sdirk", None)
    EQUATIONS.pop("garch", None)


def test_they_are_short():
    assert all(len(path.read_text().splitlines()) <= 60 for path in EXAMPLES.glob("new_*.py"))


@pytest.mark.slow
def test_the_new_stepper_gets_ranks_and_a_study(tmp_path):
    python(EXAMPLES / "new_stepper.py", ranks=2, cwd=tmp_path)
    rows = hh.Study(tmp_path / "sdirk.h5").rows
    assert rows[-1]["reference"] == "closed-form" and rows[-1]["l2_order"] == pytest.approx(2, abs=0.15)
    script = f"""
import runpy, hpc_heston as hh
job = runpy.run_path({str(EXAMPLES / "new_stepper.py")!r})["JOB"]
given = hh.Heston(**job["model"]), hh.Option(**job["option"]), hh.Grid(**job["grid"])
solution = hh.solve(*given, "sdirk", **job["output"])
assert solution.info["ranks"] == 2
assert abs(solution.read() - hh.Study("sdirk.h5").solution(0).read()).max() < 1e-6
"""
    python("-c", script, ranks=2, cwd=tmp_path)


def test_the_new_stepper_gets_checkpoints(load, tmp_path):
    job = load("new_stepper")["JOB"]
    given = hh.Heston(**job["model"]), hh.Option(**job["option"]), hh.Grid(33, 17, 8), "sdirk"
    stop_at(3, *given, checkpoint=tmp_path / "state")
    resumed = hh.solve(*given, checkpoint=tmp_path / "state")
    assert resumed.info["resumed_at_step"] == 3
    np.testing.assert_allclose(resumed.read(), hh.solve(*given).read(), atol=1e-9)


def simulated_put(model, option, spot, v0, paths=60_000, steps=80):
    """The mean of Black-Scholes prices given each path of a GARCH variance, and its standard error."""
    random, dt = np.random.default_rng(1), option.maturity / steps
    v, total, noise = np.full((2, paths), v0), 0.0, 0.0
    for _ in range(steps):
        move = np.sqrt(dt) * random.standard_normal(paths) * [[1], [-1]]
        relaxed = model.theta + (v - model.theta) * np.exp(-model.kappa * dt / 2)
        total, noise = total + relaxed * dt, noise + np.sqrt(relaxed) * move
        shaken = relaxed * np.exp(model.sigma * move - model.sigma**2 * dt / 2)
        v = model.theta + (shaken - model.theta) * np.exp(-model.kappa * dt / 2)
    forward = spot * np.exp(model.rate * option.maturity + model.rho * noise - model.rho**2 * total / 2)
    deviation = np.sqrt((1 - model.rho**2) * total)
    d = np.log(option.strike / forward) / deviation + deviation / 2
    puts = np.exp(-model.rate * option.maturity) * (option.strike * ndtr(d) - forward * ndtr(d - deviation)).mean(
        axis=0
    )
    puts += (forward.mean(axis=0) - spot * np.exp(model.rate * option.maturity)) / 3  # a control variate
    return puts.mean(), puts.std() / np.sqrt(paths)


def test_the_new_model_is_solved_by_adi_and_implicit(load):
    example = load("new_model")
    model, put = example["MODEL"], example["PUT"]
    truth, doubt = simulated_put(model, put, 90, 0.06)
    assert doubt < 0.006
    where = {"spots": [90], "variances": [0.06]}
    split, unsplit = (
        hh.solve(model, put, hh.Grid(65, 33, 48), name, **where).at(90, 0.06) for name in ("adi", "implicit")
    )
    assert split.price == pytest.approx(truth, abs=3 * doubt)
    assert split.price == pytest.approx(unsplit.price, abs=3e-4)
    longer, shorter = (
        hh.price(model, put.replace(maturity=0.5 + shift), 90, 0.06, 1e-7).price for shift in (0.01, -0.01)
    )
    assert split.decay == pytest.approx((shorter - longer) / 0.02, rel=1e-3)


def test_nothing_takes_the_new_model_for_hestons(load, tmp_path):
    example = load("new_model")
    given = example["MODEL"], example["PUT"]
    with pytest.raises(hh.InputError, match="Heston's model alone"):
        hh.solve(*given, method="compact")
    for truth in (hh.closed_form, hh.reference):
        with pytest.raises(hh.InputError, match="not Heston's model"):
            truth(*given, 90, 0.06)
    with pytest.raises(hh.InputError, match="not Heston's model"):
        hh.reference(given[0], given[1].replace(exercise="american"), 90, 0.06)


def test_a_result_of_the_new_model_opens_only_where_it_is_known(load, tmp_path):
    example = load("new_model")
    solution = hh.solve(example["MODEL"], example["PUT"], hh.Grid(17, 9, 2))
    solution.save(tmp_path / "garch.h5")
    assert hh.load(tmp_path / "garch.h5").at(90, 0.06) == solution.at(90, 0.06)
    del EQUATIONS["garch"]
    with pytest.raises(hh.InputError, match="result of the model 'garch', which this installation does not know"):
        hh.load(tmp_path / "garch.h5")
