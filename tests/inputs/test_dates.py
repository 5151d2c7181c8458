"""Dates, tenors and durations wherever a time is taken, and nowhere else."""

import json
import pickle
import warnings
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_heston as hh
from hpc_heston.books.book import read_book
from hpc_heston.books.reading import Reading
from hpc_heston.inputs.dates import order_shown, to_date
from hpc_heston.inputs.duration import to_seconds
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.points import points
from hpc_heston.solver.job import Job

TODAY = "2026-03-02"
SEEDED = settings(max_examples=150, derandomize=True, deadline=None, database=None)


def years(maturity, valuation_date=TODAY, **keys):
    return hh.Option("put", 100, maturity, valuation_date=valuation_date, **keys).maturity


@pytest.mark.parametrize(
    "maturity",
    [
        *("2026-06-18", "2026/6/18", "20260618", 20260618, "6/18/2026", "18.06.26", "18-JUN-2026", "18Jun26"),
        *("Thu Jun 18 2026", "June 18th, 2026", "2026-06-18T16:00:00-04:00", "6/18/2026 4:00 PM EST"),
        *(date(2026, 6, 18), datetime(2026, 6, 18), np.datetime64("2026-06-18"), np.datetime64("2026-06-18", "ns")),
        *(pd.Timestamp("2026-06-18"), np.array(np.datetime64("2026-06-18", "ns"))),
        *(
            "108d",
            "108 days",
            "3M16d",
            timedelta(108),
            pd.Timedelta(days=108),
            np.timedelta64(108 * 86400 * 10**9, "ns"),
        ),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:18Jun26")
def test_every_way_to_say_a_maturity(maturity):
    assert hh.Option("put", 100, maturity, valuation_date=TODAY) == hh.Option("put", 100, 108 / 365)


def test_tenors_follow_the_calendar_only_from_a_valuation_date():
    tenors = ("3M", np.timedelta64(3, "M"), "1y6m", np.timedelta64(2, "Y"), "2W", "30d", timedelta(hours=12))
    assert [years(tenor, None) for tenor in tenors] == [0.25, 0.25, 1.5, 2, 14 / 365, 30 / 365, 0.5 / 365]
    assert [years("3M"), years("1M", "2026-01-31"), years("2Y")] == [92 / 365, 28 / 365, 731 / 365]


@pytest.mark.parametrize(
    ("day_count", "start", "end", "expected"),
    [
        ("Actual/365 (Fixed)", "2027-11-01", "2028-05-01", 182 / 365),
        ("ACT/360", "2027-11-01", "2028-05-01", 182 / 360),
        ("act/365.25", "2027-11-01", "2028-05-01", 182 / 365.25),
        ("act/act", "2027-11-01", "2028-05-01", 61 / 365 + 121 / 366),
        ("30/360", "2026-01-15", "2026-03-31", 76 / 360),
        ("30E/360", "2026-01-15", "2026-03-31", 75 / 360),
        ("30/360", "2026-01-31", "2026-03-31", 60 / 360),
    ],
)
def test_day_counts(day_count, start, end, expected):
    assert years(end, start, day_count=day_count) == pytest.approx(expected, rel=1e-14)


def test_hours_count_only_when_both_dates_have_them():
    assert years("2026-03-02 16:00", "2026-03-02 10:00") == 0.25 / 365
    assert years("2026-03-02T16:00-05:00", datetime(2026, 3, 2, 15, tzinfo=UTC)) == 0.25 / 365
    assert years("2026-03-02", "2026-03-02 10:00") == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"maturity": "2026-06-18", "valuation_date": None}, "valuation_date: is missing"),
        ({"maturity": "2026-06-18", "valuation_dat": TODAY}, "valuation_dat: .*did you mean 'valuation_date'"),
        ({"valuation_date": 46083}, "valuation_date: must be a date"),
        ({"day_count": "bus/252"}, "day_count: must be one of act/365f"),
        ({"maturity": "2026-02-27"}, "maturity: .*expired"),
        ({"maturity": "2026-03-30", "valuation_date": "2026-03-31", "day_count": "30/360"}, "maturity: .*expired"),
        ({"maturity": "04/06/2026"}, "maturity: .*ambiguous"),
        *(
            ({"maturity": bad}, "maturity: must be a date")
            for bad in ("Jun 2026", "Jun 26", "2026-18-06", "2026-02-30")
        ),
        *(({"maturity": bad}, "maturity: must be a date") for bad in (pd.NaT, np.datetime64("2026-06"))),
        *(({"maturity": bad}, "maturity: .*years") for bad in (280, -1, "soon", np.timedelta64(3), timedelta(-1))),
        ({"barrier_low": 80, "barrier_times": ["2026-01-05"]}, "barrier_times: are all before"),
    ],
)
def test_bad_times_name_the_key(keys, message):
    with pytest.raises(hh.InputError, match=f"^{message}"):
        hh.Option("put", 100, **{"maturity": 1, "valuation_date": TODAY, **keys})


@pytest.mark.parametrize(
    "schedule",
    [
        "2026-01-05 2026-04-01 2026-05-01",
        "Jan 5 2026; 1 April 2026; 2026-05-01 00:00:00",
        "30d 60d",
        "30 days; 60 days",
        pd.to_datetime(["2026-04-01", "2026-05-01"]),
        np.array(["2026-04-01", "2026-05-01"], "datetime64[ns]"),
        np.array([30, 60], "timedelta64[D]").astype("timedelta64[ns]"),
    ],
    ids=range(7),
)
def test_schedules_drop_the_dates_that_have_passed(schedule):
    keys = {"exercise_times": schedule, "barrier_times": schedule, "barrier_low": 80, "valuation_date": TODAY}
    option = hh.Option("put", 100, 1, "bermudan", **keys)
    assert option.exercise_times == option.barrier_times == (30 / 365, 60 / 365)


def test_dividends_curves_and_replace():
    for dividends in ("2026-03-01:1 2026-04-01:2", "1 Apr 2026:2", {date(2026, 4, 1): 2}, [("30d", 2)]):
        option = hh.Option("put", 100, 1, cash_dividends=dividends, valuation_date=TODAY)
        assert option.replace(strike=90) == hh.Option("put", 90, 1, cash_dividends=[(30 / 365, 2)])
    assert hh.Option("put", 100, 10, "bermudan", exercise_times="1 2 10").exercise_times == (1, 2, 10)
    assert option.replace(maturity="2026-06-18", valuation_date=TODAY).maturity == 108 / 365
    assert hh.Curve([TODAY, "2026-04-01"], [1, 2], valuation_date=TODAY).times == (0, 30 / 365)


@pytest.mark.parametrize(
    "value", [np.timedelta64(1, "M"), np.timedelta64(1, "ns"), np.datetime64(1, "ns"), timedelta(1), date(2026, 1, 1)]
)
def test_a_date_or_duration_is_no_other_number(value):
    for build in (
        lambda: hh.Option("put", value, 1),
        lambda: hh.Heston(value, 0.04, 0.5, 0),
        lambda: hh.Curve([0], np.array([value])),
        lambda: points(spot=value),
        lambda: points(spot=np.array([1.5, value], object)),
    ):
        with pytest.raises(hh.InputError, match="must be a number"):
            build()


def test_a_job_with_dates_is_recorded_in_years(tmp_path):
    (tmp_path / "job.toml").write_text(
        "[model]\nkappa = 1\ntheta = 0.04\nsigma = 0.5\nrho = 0\n"
        f"[option]\ntype = put\nstrike = 100\nmaturity = 2026-06-18\nvaluation_date = {TODAY}\nday_count = act/360\n"
        "exercise = bermudan\nexercise_times = [2026-04-01, 2M]\n"
    )
    tables = json.loads(json.dumps(read_tables(tmp_path / "job.toml")))
    recorded = Job.from_tables(tables).tables()["option"]
    assert (recorded["maturity"], recorded["exercise_times"]) == (108 / 360, (30 / 360, 61 / 360))
    assert recorded.keys() <= hh.Option.model_fields.keys()


@SEEDED
@given(st.dates(date(2000, 1, 1), date(2060, 1, 1)))
def test_a_written_date_is_read_back(day):
    forms = {"%Y-%m-%d": "day-first", "%d-%b-%y": "month-first", "%d/%m/%Y": "day-first", "%m/%d/%y": "month-first"}
    assert {to_date(day.strftime(form), order).date() for form, order in forms.items()} == {day}
    assert order_shown([f"{day:%d.%m.%Y}"]) == ("day-first" if day.day > 12 else None)


@SEEDED
@given(st.lists(st.sampled_from([*"0139-/.: ;TdMy+e", "2026", "06", "Jun", "2026-06-18", "9" * 30, "²"]), max_size=9))
def test_any_text_gives_years_or_a_message(pieces):
    text = "".join(pieces)
    for keys in ({"maturity": text}, {"cash_dividends": text}, {"valuation_date": text, "maturity": "3M"}):
        try:
            assert 0 <= hh.Option("put", 1, **{"maturity": 1, "valuation_date": TODAY, **keys}).maturity <= 100
        except hh.InputError as error:
            assert error.field in keys


MODEL = hh.Heston(1.5, 0.04, 0.5, -0.7, 0.03)
DATED = hh.Option("put", 100, "2026-09-02", valuation_date="2026-03-02", day_count="act/360")
EXPIRIES = pd.to_datetime(["2026-04-02", "2026-06-02"])
DAYS = np.array([31, 92])


@pytest.mark.parametrize(
    "times",
    [
        EXPIRIES,
        pd.Series(EXPIRIES.tz_localize("UTC")),
        EXPIRIES.to_numpy(),
        EXPIRIES.date,
        pd.Series(EXPIRIES - pd.Timestamp("2026-03-02")),
        np.array([1, 3], "timedelta64[M]"),
        pd.Series(["1M", "2026-06-02"]),
        [31 / 360, np.timedelta64(3, "M")],
    ],
    ids=range(8),
)
def test_arguments_are_read_as_the_option_read_its_maturity(times):
    exact = hh.closed_form(MODEL, DATED, 100, 0.04, maturity=DAYS / 360)
    assert (hh.closed_form(MODEL, DATED, 100, 0.04, maturity=times) == exact).all()
    assert hh.price(MODEL, DATED, 100, 0.04, maturity=times).price == pytest.approx(exact, abs=1e-3)
    volatilities = (hh.implied_vol(exact, DATED, 100, maturity=one) for one in (times, DAYS / 360))
    np.testing.assert_array_equal(*volatilities)
    solution = hh.solve(MODEL, DATED, hh.Grid(17, 9, 4), snapshots=times, error=False)
    assert (solution.read("time") == DAYS / 360).all()
    assert hh.diff(solution, time=list(times)[1]) == hh.diff(solution, time=92 / 360)
    curve = hh.Curve([0, *times], [1, 2, 3], "linear", valuation_date="2026-03-02", day_count="act/360")
    assert [curve(time) for time in times] == [2, 3]


def test_a_jobs_snapshots_count_from_its_options_valuation_date():
    option = {"type": "put", "strike": 100, "maturity": "6M", "valuation_date": "2026-03-02"}
    tables = {"model": dict(MODEL), "option": option, "output": {"snapshots": ["1M", "2026-06-02"]}}
    assert Job.from_tables(tables).output.snapshots == tuple(DAYS / 365)


def test_an_option_remembers_its_calendar_but_compares_by_its_years():
    plain = hh.Option("put", 100, 184 / 360)
    assert plain == DATED and hash(plain) == hash(DATED)
    assert pickle.loads(pickle.dumps(DATED.replace(strike=90))).replace(maturity="2026-04-02").maturity == 31 / 360
    assert DATED.replace(valuation_date="2026-09-01", maturity="2026-09-02").maturity == 1 / 360
    with pytest.raises(hh.InputError, match="^valuation_date: does not move maturity"):
        DATED.replace(valuation_date="2026-04-02")
    with pytest.raises(hh.InputError, match="^maturity: .* no valuation_date.* years"):
        hh.price(MODEL, plain, 100, 0.04, maturity=EXPIRIES)
    for function in (hh.price, hh.closed_form):
        with pytest.raises(hh.InputError, match="^maturity: .* is before the valuation date"):
            function(MODEL, DATED, 100, 0.04, maturity=["2026-01-01"])


def test_dividends_from_a_series_need_its_index():
    assert DATED.replace(cash_dividends=pd.Series([2, 3], EXPIRIES)).cash_dividends == ((31 / 360, 2), (92 / 360, 3))
    with pytest.raises(hh.InputError, match="^cash_dividends: .*years"):
        DATED.replace(cash_dividends=pd.Series([2, 3]))


def test_a_time_limit_may_be_a_duration():
    for limit in (timedelta(hours=36), pd.Timedelta("36h"), np.timedelta64(36, "h"), np.timedelta64(2160, "m")):
        assert to_seconds(limit) == 36 * 3600
    for unclear in (np.timedelta64(1, "M"), np.timedelta64(5), np.timedelta64("NaT", "s"), np.array([1, 2], "m8[s]")):
        with pytest.raises(ValueError, match="must be a time"):
            to_seconds(unclear)


def test_a_year_that_could_be_first_is_read_aloud():
    with pytest.warns(hh.HestonWarning, match="26JUN30 is 2030-06-26, with the year last"):
        assert DATED.replace(maturity="26JUN30") == DATED.replace(maturity="2030-06-26")
    with pytest.warns(hh.HestonWarning, match="26MAR02 is 2002-03-26"):
        hh.Option("put", 1, "2026-06-18", valuation_date="26MAR02")
    with warnings.catch_warnings(action="error"):
        assert len({DATED.replace(maturity=text) for text in ("26JUN26", "26JUN2026", "26-Jun-26")}) == 1
    terms = {"type": "put", "strike": 100, "spot": 100, "v0": 0.04, "valuation_date": TODAY}
    for text in ("26JUN30", "26-Jun-30", "26/06/30"):
        notes = read_book({"maturity": [text]}, Reading(terms), MODEL).notes
        assert f"maturity with the year last ({text} is 2030-06-26)" in notes[0]
    curve = {"date": ["26JUN30"], "rate": [0.01]}
    assert "26JUN30 is 2030" in read_book({"maturity": [1]}, Reading(terms, rate_curve=curve), MODEL).notes[-1]


@pytest.mark.parametrize("date", [260618, "260618", "180626", "061826"])
def test_six_digits_are_refused_as_a_date(date):
    for keys in ({"maturity": date}, {"valuation_date": date}, {"exercise_times": [date]}):
        with pytest.raises(hh.InputError, match="year may be first or last"):
            hh.Option("put", 1, **{"maturity": 1} | keys)
    terms = {"type": "put", "strike": 100, "spot": 100, "v0": 0.04}
    with pytest.raises(hh.InputError, match="year may be first or last"):
        read_book({"maturity": [date]}, Reading(terms), MODEL)
