"""The command, the files that it writes, and the commands that read them."""

import csv
import json

import numpy as np
import pytest
from calibration_support import TRUTH, surface
from support import DATA, cli, python

import hpc_heston as hh
from hpc_heston.books.frames import price_book
from hpc_heston.calibration import search
from hpc_heston.calibration.tables import calibrate
from hpc_heston.cli.calibrate import command
from hpc_heston.inputs.model_file import read_model

DAX = DATA / "dax.csv"
MAIN = "from hpc_heston.cli.calibrate import command; command()"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        command.main(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr()

    return run


def test_json_has_the_model_and_is_a_model_file(run, tmp_path):
    printed = run(DAX, "--model", "bates", "--fix", "kappa=2", "--format", "json", "-o", "fit.json").out
    found = json.loads(printed)
    assert (tmp_path / "fit.json").read_text() == printed and found["model"]["kappa"] == 2
    assert found["rmse_vol"] == pytest.approx(np.sqrt(np.mean(np.square(found["residuals"]))))
    assert read_model("fit.json").model == hh.Heston(**found["model"]) and read_model("fit.json").v0 == found["v0"]


def test_a_chain_with_dates_and_its_own_headings(run, tmp_path):
    days = np.array([30, 180, 730])
    quotes, expiries = surface(maturities=days / 365), np.repeat(np.datetime64("2026-03-02") + days, 9)
    rows = [
        f"{day},{strike},P,{price}"
        for day, strike, price in zip(expiries, quotes["strike"], quotes["market_price"], strict=True)
    ]
    (tmp_path / "chain.csv").write_text("\n".join(["expiry,strike,type,last", "2026-01-02,100,P,1", *rows]))
    flags = "--spot 100 --rate 3% --valuation-date 2026-03-02 --column maturity=expiry --column market_price=last"
    printed = run("chain.csv", *flags.split(), "--format", "csv", "-o", "fit.toml")
    expired, *fitted = csv.DictReader(printed.out.splitlines())
    assert "expired" in expired["status"] and "left out: chain.csv, line 2: maturity" in printed.err
    assert len(fitted) == 27 and max(abs(float(row["residual"])) for row in fitted) < 1e-7
    model, _, v0 = read_model("fit.toml")
    assert (model.kappa, model.rate, v0) == pytest.approx((2, 0.03, 0.04), rel=1e-5)


@pytest.mark.slow
def test_price_and_run_read_the_model(run, tmp_path):
    assert "104 quotes" in run(DAX, "-o", "fit.toml", "--plot", "smiles.png").out
    assert (tmp_path / "smiles.png").read_bytes().startswith(b"\x89PNG")
    fit = calibrate(DAX)
    truth = hh.closed_form(fit.model, hh.Option("put", 4500, 0.5), 4400, fit.v0)
    priced = price_book({"type": ["put"], "strike": [4500], "maturity": [0.5], "spot": [4400]}, model="fit.toml")
    assert priced["price"][0] == pytest.approx(truth, abs=0.045)
    keys = ["option.type=put", "option.strike=4500", "option.maturity=0.5", "output.spots=4400"]
    done = cli("run", "fit.toml", *(f"--set={key}" for key in keys), "--format", "json", cwd=tmp_path)
    assert json.loads(done.stdout)[0]["price"] == pytest.approx(truth, abs=0.1)


def test_the_smiles_pass_through_quotes_that_the_model_made():
    panels = calibrate(surface()).plot().axes
    assert [panel.get_title() for panel in panels] == ["36.5 days", "0.5 years", "2 years"]
    for panel in panels:
        quoted, model = (line.get_xydata().T for line in panel.get_lines())
        np.testing.assert_allclose(np.interp(quoted[0], *model), quoted[1], atol=0.01)


def test_bad_flags_are_refused_before_any_work(run, tmp_path):
    (tmp_path / "fit.toml").touch()
    for message, flags in {
        "exists": ["-o", "fit.toml"],
        "would hold the model": ["-o", "fit.csv"],
        "not the name of a picture": ["--plot", "smiles"],
        "NAME=VALUE": ["--fix", "kappa"],
        "given twice": ["--fix", "kappa=1", "--fix", "kappa=2"],
    }.items():
        with pytest.raises(hh.InputError, match=message):
            run("absent.csv", *flags)


def test_a_fit_that_did_not_converge_fails_and_writes_no_model(run, tmp_path, monkeypatch):
    whole = search.least_squares
    monkeypatch.setattr(search, "least_squares", lambda *given, **named: whole(*given, **named | {"max_nfev": 2}))
    with pytest.raises(hh.SolveError, match="did not converge"):
        run(DAX, "-o", "fit.toml")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_ranks_find_what_one_does(run):
    flags = DATA / "american_quotes.csv", "--tol", "1e-4", "--format", "json"
    shared, alone = json.loads(python("-c", MAIN, *flags, ranks=2).stdout), json.loads(run(*flags).out)
    assert shared["model"] == pytest.approx(alone["model"], rel=1e-6)
    assert shared["v0"] == pytest.approx(TRUTH["v0"], rel=0.01)
