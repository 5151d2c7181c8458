"""Books as people save them: the same trades as from a clean one, or a message that names the cause."""

import csv
import io
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_heston as hh
from hpc_heston.books.book import Trade, read_book
from hpc_heston.books.columns import IMPLIED, MODEL, OPTION, RESULTS
from hpc_heston.books.reading import Reading
from hpc_heston.books.report import table
from hpc_heston.books.valuation import group
from hpc_heston.inputs import sheet

CLEAN = """\
id,type,exercise,spot,strike,maturity,rate,dividend_yield,v0,kappa,theta,sigma,rho,exercise_times,cash_dividends,note
a,put,european,4500.5,4400,1,0.05,0.01,0.04,3.028,0.04,0.4,-0.7,,,first
b,call,bermudan,100,100,0.5,-0.01,0,0.0625,3.028,0.04,0.4,-0.7,0.25 0.5,0.25:2 0.4:3.5,
"""
HEADER, FIRST, SECOND = CLEAN.splitlines()
TRADES = [
    Trade(hh.Heston(3.028, 0.04, 0.4, -0.7, 0.05, 0.01), hh.Option("put", 4400, 1), 4500.5, 0.04),
    Trade(
        hh.Heston(3.028, 0.04, 0.4, -0.7, -0.01, 0),
        hh.Option("call", 100, 0.5, "bermudan", exercise_times=[0.25, 0.5], cash_dividends=[(0.25, 2), (0.4, 3.5)]),
        100,
        0.0625,
    ),
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def quoted(text):
    output = io.StringIO()
    csv.writer(output, quoting=csv.QUOTE_ALL).writerows(csv.reader(text.splitlines()))
    return output.getvalue()


SAME = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "quoted": quoted(CLEAN).replace('","', '" , "'),
    "upper case and spaces": CLEAN.upper().replace(",", " ,\xa0").replace("DIVIDEND_YIELD", "Dividend Yield"),
    "title": f'sep=,\n"Book, of spot\n\nStrike,rate\n,,,\n{CLEAN}',
    "blank rows and comments": CLEAN.replace("\n", "\n,,,\n \n# checked, twice\n"),
    "joined files": f"{HEADER}\n{FIRST}\n\ufeff{HEADER.upper()}\n{SECOND}",
    "percent and initials": CLEAN.replace("0.05", "5%").replace("0.0625", "6.25 %").replace("put", "P"),
    "percent with a comma": GERMAN.replace("0,0625", "6,25%").replace("call", "c"),
    "thousands": CLEAN.replace("4500.5", '"4,500.50"').replace("4400", '"4,400"'),
    "thousands with points": GERMAN.replace("4500,5", "4.500,50").replace("4400", "4.400"),
    "thousands with spaces": GERMAN.replace("4500,5", "4\u202f500,5 €").replace("4400", "4'400"),
    "negatives": CLEAN.replace("-0.7", "(0.7)", 1).replace("-0.7", "0.7-").replace("-0.01", "\u22121E-2"),
    "kept as text": CLEAN.replace("4400", '="4400"').replace("-0.7", "'-0.7").replace("put", "ｐｕｔ"),
    "lists": CLEAN.replace("0.25 0.5", '"[0.25, 0.5]"').replace("0.25:2 ", "0.25 : 2; "),
    "not applicable": CLEAN.replace(",,,", ",NA,-,"),
    "added empty cells": f"{HEADER}\n{FIRST},,\n{SECOND},,",
    "dropped empty cells": f"{HEADER}\n{FIRST}\n{SECOND[:-1]}",
    "a note over two lines": CLEAN.replace("first", '"say ""1,2"",\nthen stop"'),
}


@pytest.fixture
def read(tmp_path):
    def run(text, encoding="utf-8", **flags):
        (tmp_path / "book.csv").write_bytes(text.encode(encoding))
        return read_book(tmp_path / "book.csv", Reading.of_keywords(**flags))

    return run


def test_every_field_of_the_model_and_the_option_is_a_column():
    assert MODEL.keys() == hh.Heston.model_fields.keys() - {"leverage"}  # a table, which only a model file can hold
    assert OPTION.keys() == hh.Option.model_fields.keys()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", SAME)
def test_a_variant_gives_the_same_trades(read, variant):
    assert read(SAME[variant]).trades == TRADES
    assert read(SAME[variant].replace("\n", "\r\n"), "utf-16").trades == TRADES


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4400", '"4,400"', "strike: '4,400' is ambiguous.*4400 or 4.400"),
        ("4400", "4,400", "row: has 17 cells for 16 columns"),
        ("4400", "44²", "strike: must be a number"),
        ("4400", "", "strike: is missing"),
        ("4500.5", "#N/A", "spot: must be a number"),
        ("4500.5", "0", "spot: must be above 0"),
        (",0.05,", ",,", "rate: is empty"),
        (",0.05,", ",5,", "rate: .*5% as 0.05"),
        (",0.01,", ",NA,", "dividend_yield: must be a number"),
        (",0.04,3", ",nan,3", "v0: must be a finite"),
        (",-0.7,,,first", "", "row: has 12 cells for 16 columns"),
        (",,,first", ',"1,2",,', "exercise_times: '1,2' is ambiguous"),
        ("a,put", '"a,put', "row: has a quote that is not closed"),
    ],
)
def test_a_bad_row_names_its_line_and_column_and_spoils_no_other(read, old, new, message):
    book = read(f'title\n\n{HEADER}\n{SECOND}"two\nlines"\n{FIRST.replace(old, new)}\n{SECOND}"x"\n{SECOND}')
    assert [row.line for row in book.sheet.rows] == [4, 6, 7, 8]
    with pytest.raises(hh.InputError, match=f"^{message}"):
        raise book.trades.pop(1)
    assert book.trades == [TRADES[1]] * 3


def test_a_cell_too_many_or_too_few_never_shifts_numbers_unnoticed(read):
    start, row = "spot,strike,maturity,v0,kappa,theta,sigma,rho", "1,1,1,0.04,1,0.04,0.5,0.5"
    short = read(f"{start},reference\n{row},0.1\n{row.replace('0.04,', '', 1)},0.1", type="put")
    long = read(f"{start},note\n{row},\n{row},\n{row.replace('0.5', '0,5', 1)},", type="put")
    assert [book.trades[-1].field for book in (short, long)] == ["row", "row"]


def test_a_point_in_a_book_of_decimal_commas_is_ambiguous_only_before_three_digits(read):
    first, second = read(GERMAN.replace("3,028", "3.028", 1).replace("0,0625", "0.0625")).trades
    assert "'3.028' is ambiguous" in str(first) and second == TRADES[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "is empty"),
        (FIRST, "has no header"),
        (CLEAN.replace(",", " "), "has no header"),
        (CLEAN.replace("note", "Spot"), "two columns for spot"),
        (CLEAN.replace("sigma", "xi").replace("kappa", "speed"), "no column kappa, sigma.*speed, xi.*--kappa"),
        (CLEAN.replace("yield", "yeild"), "name it dividend_yield"),
        (CLEAN.replace("rate", "Rate (%)"), "name it rate"),
        (CLEAN.replace("rate", "rtae"), "name it rate"),
    ],
)
def test_a_book_that_cannot_be_read_says_why(read, text, message):
    with pytest.raises(hh.InputError, match=f"^book: .*{message}"):
        read(text)


def with_column(heading, cell):
    return f"type,spot,strike,maturity,v0,kappa,theta,sigma,rho,{heading}\nput,100,100,1,0.04,1,0.04,0.5,0,{cell}"


@pytest.mark.parametrize(
    ("heading", "cell", "name"),
    [
        *((heading, "4.5%", "rate") for heading in ("r", "riskFreeRate", "SOFR 3M", "funding_rate", "INTERESTRATE")),
        *((heading, "0.02", "dividend_yield") for heading in ("q", "Div. Yld", "foreign_rate", "dividendRate")),
        ("divs", "0.5:2", "cash_dividends"),
        ("contract", "American", "exercise"),
        ("exer_style", "A", "exercise"),
        ("is_american", "TRUE", "exercise"),
        ("product", "Binary", "payoff"),
        ("Barrier", "80", "barrier_low"),
        ("upper_barrier", "120", "barrier_high"),
        ("barrier_type", "DownIn", "knock"),
    ],
)
def test_an_unread_column_that_may_hold_an_assumed_value_is_refused_until_a_flag_settles_it(read, heading, cell, name):
    with pytest.raises(hh.InputError, match=f"--column '?{name}={heading}"):
        read(with_column(heading, cell))
    assert read(with_column(heading, cell), ignore=heading).trades == read(with_column("note", "")).trades


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("q", "0"),
        ("style", "European"),
        ("style", "growth"),
        ("Open Interest", "12"),
        ("fx_rate", "1.08"),
        ("ex_dividend_date", "2026-04-01"),
        ("rate_source", "desk"),
        ("valuation_date", "1/2/26 or so"),
        ("delta,gamma,vega,lambda", "0.5,0.1,0.2,9"),
        ("volume", "250,"),
    ],
)
def test_a_harmless_column_stops_nothing(read, heading, cell):
    assert read(with_column(heading, cell)).trades == [
        Trade(hh.Heston(1, 0.04, 0.5, 0), hh.Option("put", 100, 1), 100, 0.04)
    ]


def test_columns_are_chosen_by_their_headings(read):
    text = with_column("K,K,lam", "90,110,0.2")
    (trade,) = read(text, columns={"strike": "k_2", "jump_intensity": "lam"}, jump_mean="-0.5").trades
    assert (trade.option.strike, trade.model.jump_intensity, trade.model.jump_mean) == (110, 0.2, -0.5)
    for columns, message in (
        ({"strike": "K"}, "K_1 or K_2"),
        ({"strike": "X"}, "no heading"),
        ({"strik": "K"}, "mean"),
    ):
        with pytest.raises(hh.InputError, match=f"^--column: .*{message}"):
            read(text, columns=columns)


@pytest.mark.parametrize(
    ("maturity", "times", "dividends", "flags"),
    [
        ("31/05/2026", "1/4/2026 30/4/2026", "13/2/2026:9 1/4/2026:2", {}),
        ("31 May 2026", "Apr 1 2026; Apr 30 2026", "1 Apr 2026 : 2", {}),
        ("20260531", '"[2026-04-01, 2026-04-30]"', "2026-04-01:$2", {}),
        ("90d", "30d 59d", "30 days:2", {}),
        ("90", "30 59", "30:2", {"time_unit": "Days"}),
    ],
)
def test_dates_in_every_column_of_times(read, maturity, times, dividends, flags):
    text = with_column("exercise_times,cash_dividends", f"{times},{dividends}").replace("100,1,", f"100,{maturity},")
    (trade,) = read(text, exercise="bermudan", valuation_date="2026-03-02", day_count="act/360", **flags).trades
    expected = {"exercise_times": [30 / 360, 59 / 360], "cash_dividends": [(30 / 360, 2)]}
    assert trade.option == hh.Option("put", 100, 0.25, "bermudan", **expected)


def test_a_book_without_rows_is_pointed_out(read):
    with pytest.warns(hh.HestonWarning, match="no rows"):
        assert read(HEADER).trades == []


def test_flags_fill_lacking_columns_and_overrule_others(read):
    book = read(GERMAN.replace("kappa", "old"), kappa="3.028")
    assert book.trades == TRADES and book.sheet.headings[-1] == "kappa"
    assert [trade.model.kappa for trade in read(CLEAN, kappa="2").trades] == [2, 2]
    with pytest.raises(hh.InputError, match="^--risk-premium: must be a number"):
        read(CLEAN, risk_premium="x")


@pytest.mark.slow
def test_the_size_limits(read):
    with pytest.raises(hh.InputError, match="limit of 100,000 rows"):
        read("spot\n" + "1\n" * (sheet.MOST_ROWS + 1))
    with pytest.raises(hh.InputError, match="limit of 256 columns"):
        read("spot" + ",x" * sheet.MOST_COLUMNS)
    with pytest.raises(hh.InputError, match="lines"):
        read(CLEAN + "\n" * 3_000_000)
    assert read(CLEAN.replace("\n", "," * 16_000 + "\n")).trades == TRADES


def test_every_column_is_echoed_under_a_heading_of_its_own(read):
    book = read(f",{HEADER},Price,note,input_Price\n7,{FIRST},12.5,second,x")
    headings, (row,) = table(book, {}, RESULTS, typed=False)
    assert headings[:-7] == ["column_1", *HEADER.split(","), "input_Price", "note_2", "input_Price_2"]
    assert row == ["7", *FIRST.split(","), "12.5", "second", "x", *[None] * 6, "interrupted"]


def test_only_rows_that_can_share_a_solve_are_grouped():
    plain, other = TRADES
    trades = [plain._replace(spot=spot, option=plain.option.replace(strike=spot / 2)) for spot in range(1, 201)]
    trades += [other, other._replace(v0=0.1), other._replace(option=other.option.replace(strike=90))]
    trades += [plain._replace(model=other.model), plain._replace(option=plain.option.replace(type="call"))]
    groups = group(dict(enumerate(trades)))
    assert groups == [[200, 201], [202], [*range(128)], [*range(128, 200)], [203], [204]]


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 3), st.text('",;.\n\t %-:e19(²\\', max_size=3))))
def test_any_damage_gives_trades_or_messages(tmp_path_factory, edits):
    text, path = CLEAN, tmp_path_factory.getbasetemp() / "damaged.csv"
    for place, length, new in edits:
        text = text[:place] + new + text[place + length :]
    path.write_text(text, encoding="utf-8")
    try:
        with warnings.catch_warnings(action="ignore"):
            book = read_book(path, Reading())
    except hh.InputError as error:
        assert error.field == "book"
    else:
        headings, rows = table(book, {}, RESULTS + IMPLIED, typed=True)
        assert len(set(headings)) == len(headings) and all(len(row) == len(headings) for row in rows)
