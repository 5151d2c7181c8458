"""A leading ~ is the home folder in every argument, flag and job key that names a file."""

import shutil
from pathlib import Path

import pytest
from post_support import command
from support import DATA, ROOT

import hpc_heston as hh

JOB = """
model = {kappa = 2, theta = 0.09, sigma = 0.5, rho = -0.6}
option = {type = "put", strike = 100, maturity = 0.5}
grid = {spot_points = 17, variance_points = 9, time_steps = 4}
"""
LEVERAGE = "time,80,120\n0,1.1,0.9\n"
MODEL, PUT, GRID = hh.Heston(2, 0.09, 0.5, -0.6), hh.Option("put", 100, 0.5), hh.Grid(17, 9, 4)
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    """Nothing may appear in the working folder."""
    home, here = tmp_path / "home", tmp_path / "here"
    for folder in (home, here):
        folder.mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(here)
    texts = {"put.toml": JOB, "leverage.csv": LEVERAGE, "rates.csv": "maturity,rate\n1,0.02\n"}
    texts["levered.toml"] = JOB.replace("-0.6", '-0.6, leverage = "leverage.csv"')
    texts["book.csv"] = "type,strike,maturity,spot,v0\nput,100,0.5,100,0.04\n"
    for name, text in texts.items():
        (home / name).write_text(text)
    shutil.copy(DATA / "dax.csv", home)
    yield home
    assert not list(here.iterdir())


def exist(home, names):
    return all((home / name).exists() for name in names.split())


def test_in_python(home):
    assert MODEL.replace(leverage="~/leverage.csv") == MODEL.replace(leverage={"file": Path("~/leverage.csv")})
    hh.solve(MODEL, PUT, GRID, checkpoint="~/state").save("~/put.h5")
    assert hh.diff("~/put.h5", hh.load("~/put.h5")).max == 0
    hh.show("~/put.h5")
    hh.export("~/put.h5", "~/put.xdmf")
    hh.plot("~/put.h5", kind="slices", output="~/put.svg")
    (home / "study.toml").write_text(JOB + 'study = {levels = 1, reference = "put.h5"}')
    hh.study("~/study.toml", "~/study.h5")
    hh.Study("~/study.h5").plot("error", "~/study.svg")
    fit = hh.calibrate("~/dax.csv", ignore="rate", dividend_curve="~/rates.csv")
    fit.save("~/fit.toml")
    fit.plot("~/fit.svg")
    hh.price_book("~/book.csv", model="~/levered.toml", rate_curve="~/rates.csv", output="~/priced.csv", tol=1e-3)
    assert exist(home, "state put.xdmf put.xdmf.h5 put.svg study.svg fit.toml fit.svg priced.csv")


def test_in_commands_and_jobs(home, capsys):
    shutil.copy(ROOT / "slurm" / "profiles" / "baylor.toml", home)
    study = "--set", "study.levels=1", "--set", "study.reference=~/put.h5", "--set", "output.file=~/study.h5"
    for words in (
        ("run", "~/put.toml", "--set", "output.file=~/put.h5", "--", "-log_view", ":~/log.txt"),
        ("run", "~/put.toml", "--model-file=~/levered.toml", "--output=~/levered.h5"),
        ("study", "~/put.toml", *study),
        ("study", "~/put.toml", "--set", 'study.sweep.model.leverage=["~/leverage.csv"]', "--output=~/swept.h5"),
        ("show", "~/study.h5"),
        ("diff", "~/put.h5", "~/put.h5"),
        ("export", "~/study.h5", "--output=~/errors.csv"),
        ("plot", "~/study.h5", "--kind=error", "--output=~/study.svg"),
        ("calibrate", "~/dax.csv", "--output=~/fit.json"),
        ("price", "~/book.csv", "--model-file=~/fit.json", "--reference", "--output=~/priced.csv"),
        ("submit", "~/put.toml", *study, "--set", "slurm.profile=~/baylor.toml", "--dry-run"),
        ("submit", "~/book.csv", "--model-file=~/fit.json", "--profile=~/baylor.toml", "--output=~/q.csv", "--dry-run"),
    ):
        command(*words)
    assert exist(home, "log.txt levered.h5 swept.h5 errors.csv study.svg priced.csv")
    printed = capsys.readouterr().out
    assert f'reference = "{home}/put.h5"' in printed and f"-o {home}/q.csv" in printed
