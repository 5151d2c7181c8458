"""The limits of job files, and fitted models from files."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import python

import hpc_heston as hh
from hpc_heston.inputs.duration import to_seconds
from hpc_heston.inputs.jobfile import DEEPEST, parse_tables, read_tables, set_key
from hpc_heston.inputs.model_file import read_model
from hpc_heston.inputs.output import Output
from hpc_heston.inputs.spec import to_number

SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)
MODEL = {"kappa": 1.5, "theta": 0.05, "sigma": 0.6, "rho": -0.7}
TOML = "[model]\n" + "".join(f"{key} = {value}\n" for key, value in MODEL.items())

HOSTILE = r'''
import resource
from pathlib import Path
from hpc_heston.inputs.jobfile import parse_tables
from hpc_heston.runtime.errors import InputError

resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
for piece in ("a.", '"a".', "[", "{a=", "1", " ", "'", '"', '\\"', '"""\\', "=", "= a", "1.", "=1"):
    for start in ("", "[", "a = "):
        try:
            parse_tables(start + piece * (100_000 // len(piece)) + "a = 1\n?", Path("job"))
        except InputError:
            continue
        raise SystemExit(piece)
'''


@pytest.mark.slow
def test_long_repetitions_are_refused_within_a_cap_on_time_and_memory():
    python("-c", HOSTILE)


def test_the_limit_on_depth_is_exact_and_ignores_text_and_lists():
    def key(depth):
        return ".".join("a" * depth) + " = 1.5"

    def nest(depth):
        return "a = " + "[" * depth + "]" * depth

    for make in (key, nest):
        assert parse_tables(make(DEEPEST), Path("job"))
        with pytest.raises(hh.InputError, match=f"^job: line 2 is too deep: the limit is {DEEPEST}"):
            parse_tables("\n" + make(DEEPEST + 1), Path("job"))
    assert len(parse_tables(f"a = '{'.[' * 99}' # {'.[' * 99}\nb = {[[0.5]] * 99}", Path("job"))["b"]) == 99
    with pytest.raises(hh.InputError, match="too deep"):
        set_key({}, "a." * 5000 + "a", 1)


def test_the_table_of_prices_has_a_limit():
    assert Output(spots=range(1, 1001), variances=[0.04] * 1000)
    with pytest.raises(hh.InputError, match="^spots: 1,001 spots by 1,000 variances .* limit of 1,000,000"):
        Output(spots=range(1, 1002), variances=[0.04] * 1000)


@SEEDED
@given(st.lists(st.sampled_from([*"ab=.,[]{}\"'#\\\n 15%-", '"""', "a = ", "3M", "2026-03-02"]), max_size=14))
def test_any_text_gives_tables_or_a_message_and_valid_toml_is_never_refused(pieces):
    text = "".join(pieces)
    try:
        json.dumps(parse_tables(text, Path("job")))
    except hh.InputError as error:
        if "given twice" not in error.problem:
            with pytest.raises(tomllib.TOMLDecodeError):
                tomllib.loads(text)


@SEEDED
@given(st.text("0159.-+e%:smhd ²", max_size=9))
def test_any_text_gives_a_finite_number_or_a_message(text):
    for parse in (to_number, to_seconds):
        with suppress(ValueError):
            assert abs(parse(text)) < float("inf")


def test_a_model_from_json_or_toml_under_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "fit.json").write_text(json.dumps({"model": MODEL, "v0": 0.04, "rmse_vol": 0.01}))
    (tmp_path / "fit.toml").write_text(TOML + "[output]\nvariances = [0.04]")
    (tmp_path / "job.toml").write_text(TOML + "[output]\nvariances = [0.04, 0.09]")
    assert read_model("~/fit.json") == read_model("~/fit.toml") == (hh.Heston(**MODEL), MODEL, 0.04)
    assert read_model("~/job.toml").v0 is None and read_tables(Path("~/job.toml"))["model"] == MODEL


@pytest.mark.parametrize(
    ("text", "message"),
    [("{", "JSON"), ("{}", "no .model"), (TOML.replace("rho", "roh"), "model.roh"), ("v0 = -1\n" + TOML, "v0: must")],
)
def test_a_bad_model_file_says_why(tmp_path, text, message):
    (tmp_path / "fit").write_text(text)
    with pytest.raises(hh.InputError, match=f"^--model-file: .*{message}"):
        read_model(tmp_path / "fit")
