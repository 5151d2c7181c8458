"""Every parser of ours, on damaged and on overgrown copies of a sound input. test_parsers.py runs this.

Each must give a value or its own kind of refusal. The process has a cap on memory, and each call one on CPU time.
"""

import io
import json
import resource
import signal
import sys
import warnings
from pathlib import Path
from random import Random
from unittest.mock import patch

import openpyxl

import hpc_heston as hh
from hpc_heston.books.book import book_of_flags, read_book
from hpc_heston.books.curves import read_curve
from hpc_heston.books.journal import Journal
from hpc_heston.books.reading import Reading
from hpc_heston.calibration.tables import read_quotes
from hpc_heston.cli.reading import named_values
from hpc_heston.cluster.profile import load_profile
from hpc_heston.inputs.duration import to_seconds
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.inputs.model_file import read_model
from hpc_heston.inputs.output import Output
from hpc_heston.inputs.text import read_text
from hpc_heston.inputs.years import calendar_of
from hpc_heston.runtime.errors import naming
from hpc_heston.runtime.petsc_options import parse_options
from hpc_heston.solver.job import Job
from hpc_heston.studies.cases import design
from hpc_heston.studies.settings import Settings

CAP_SECONDS, CAP_BYTES, LONGEST_MESSAGE = 10, 2**30, 2000
LONG = 100_000  # characters in a run, at which quadratic work passes the cap
PIECES = [*"019.,;:-+e%\"' \t\n\r=[]{}()#\\/|$~\0²é\ufeffTMd", "1.", "a.", '""', "1,", ": ", "nan", "1e999", "Jun"]
VALUES = ["0", "-1", "1e300", "nan", "true", "x", "''", "2026-03-02", "12:00:00", "[]", "{}", "[[]]", "[{}]"]
VALUES += ["[[1, [2]]]", "[1, 'x']", "{a = 1}", "{file = 1}", "[0.1, 0.2]"]
NESTED_KEYS = ["method.name", "method.order", "method.petsc_options", "model.kappa.times", "model.leverage.values"]
NESTED_KEYS += ["study.sweep.method", "study.sweep.model.rho", "study.sweep.study.levels", "study.reference.grid"]
FILE, TODAY = Path("input"), "2026-03-02"
MODEL = hh.Heston(2, 0.04, 0.5, -0.6)
TERMS = {"type": "put", "strike": "100", "maturity": "1", "spot": "100", "v0": "0.04", "valuation_date": TODAY}

JOB = """[model]
kappa = {times = [0, "3M"], values = [2, 3]}
theta = 4%
sigma = .5
rho = -0.6
leverage = {times = [0], spots = [80, 120], values = [[1.1, 0.9]]}
[option]
type = put
strike = 100
maturity = 2026-09-02
valuation_date = 2026-03-02
cash_dividends = [["1M", 2]]
[method]
name = "adi"
[output]
spots = [90, 100]
snapshots = [30d]
"""
STUDY = """[study]
levels = [[17, 9, 4], {spot_points = 33}]
reference = {grid.time_steps = 64}
spot_range = [80, 120]
sweep.model.rho = [-0.5, 0]
variants = [{label = "a", method = "adi"}]
"""
PROFILE = """[slurm]
nodes = 2
cores_per_node = 8
memory_per_node = 64
longest_time = "1-00:00:00"
options = ["--qos=long"]
modules = "petsc/3.20"
"""
BOOK = """id,type,spot,strike,maturity,v0,rate,cash_dividends,valuation_date,Div Yield note
"a, b",put,100,"1,100.5",18-Jun-26,0.04,5%,1M:2; 2026-05-04:1,2026-03-02,x
c,C,$99,(100),3M,4e-2,0.01,0.1:2 0.2:1,03/02/2026,y
"""
QUOTES = "type;spot;strike;maturity;bid;ask;weight\nput;100;90,5;0,5;1,2;1,3;1\ncall;100;110;3M;2;2,1;2\n"


def in_file(read):
    def parse(text):
        FILE.write_bytes(text.encode())
        return read(FILE)

    return parse


def as_field(read):
    """These raise a `ValueError`, to which their callers add the field."""

    def parse(text):
        with naming("field"):
            return read(text)

    return parse


def sinfo(listing):
    with patch("hpc_heston.cluster.commands.call", return_value=listing):
        return load_profile({}, None, Path())


def workbook(text):
    """Damage in the bytes would test zipfile, so it is in the cells."""
    book, content = openpyxl.Workbook(), io.BytesIO()
    for line in text.split("\n")[:20]:
        book.active.append(["".join(filter(str.isprintable, cell[:30_000])) for cell in line.split(";")[:300]])
    book.save(content)
    FILE.write_bytes(content.getvalue())
    return read_quotes(FILE, Reading())


def wide_text(text):
    FILE.write_bytes(text.encode("utf-16")[: 2 * len(text) + len(text) % 3])
    return read_text(FILE, "file", 10**6)


def setting(text):
    FILE.write_text(JOB + "[study]\nlevels = [[17, 9, 4]]")
    return design(read_tables(FILE, [text]))


def journal():
    FILE.unlink(missing_ok=True)
    Journal(FILE).add("key", [{"price": 1.5}])
    return FILE.read_text()


def flag(name):
    return lambda text: book_of_flags(Reading(TERMS | {name: text}), {}, MODEL)


def option(name):
    return lambda text: hh.Option(**{"type": "put", "strike": 1, "maturity": 1, "valuation_date": TODAY, name: text})


# name: the parser, and an input that it accepts
PARSERS = {
    "job": (in_file(lambda path: Job.from_tables(read_tables(path)).tables()), JOB),
    "study": (lambda text: in_file(lambda path: design(read_tables(path)))(JOB + text), STUDY),
    "setting": (setting, "model.kappa={times = [0, 3M], values = [2, 3]}"),
    "profile": (in_file(lambda path: load_profile({}, f"./{path}", Path())), PROFILE),
    "sinfo": (sinfo, "batch* 4 16+ 64000 1-00:00:00 1-infinite\nshort 2 8 1 30:00 1-2\n"),
    "model": (in_file(read_model), json.dumps({"model": dict(MODEL) | {"rate": 0.01}, "v0": 0.04})),
    "book": (in_file(lambda path: read_book(path, Reading(), MODEL)), BOOK),
    "quotes": (in_file(lambda path: read_quotes(path, Reading())), QUOTES),
    "workbook": (workbook, QUOTES),
    "encoding": (wide_text, "a = 1\r\nb = 2"),
    "curve": (
        in_file(lambda path: read_curve(path, "curve", calendar_of(TODAY), None)),
        "maturity,discount_factor\n3M,0.99\n2027-03-02,96%\n",
    ),
    "leverage matrix": (in_file(lambda path: MODEL.replace(leverage=path)), "time,80,120\n0,1.1,0.9\n3M,1,1\n"),
    "leverage pairs": (in_file(lambda path: MODEL.replace(leverage=path)), "days;spot;leverage\n0;80;1,1\n0;120;0,9\n"),
    "journal": (in_file(Journal), journal()),
    "number": (flag("strike"), "$1,234.50"),
    "percentage": (option("strike"), "5.07e1 %"),
    "date": (flag("maturity"), "18 Jun 2026 16:00:00"),
    "iso date": (option("maturity"), "2026-06-18T16:00:00+01:00"),
    "tenor": (flag("maturity"), "1.5y"),
    "schedule": (flag("cash_dividends"), "[18 Jun 2026 : 2; 3M:1 | 0.5:3]"),
    "dividends": (option("cash_dividends"), "18 Jun 2026:2; 3 months:1 "),
    "day count": (option("day_count"), "Actual/365 (Fixed)"),
    "duration": (as_field(to_seconds), "1-02:30:00"),
    "petsc options": (parse_options, "-ksp_type gmres -ksp_monitor -log_view ':a b'"),
    "named value": (lambda text: named_values("--column", (text,), ""), "maturity=expiry date"),
}


def damaged(sound, random, length):
    """With a few stretches replaced, the last by a piece that is repeated `length` times."""
    text = sound
    for repeats in [1] * random.randrange(3) + [length]:
        start, piece = random.randrange(len(text) + 1), random.choice(PIECES)
        text = text[:start] + piece * max(repeats // len(piece), 1) + text[start + random.randrange(4) :]
    return text


def misplaced(random):
    """A setting that gives some key of a job a value of any kind."""
    tables = {"model": hh.Heston, "option": hh.Option, "grid": hh.Grid, "output": Output, "study": Settings}
    keys = [f"{name}.{key}" for name, table in tables.items() for key in (*table.model_fields, *table._unstored)]
    return f"{random.choice([*keys, *NESTED_KEYS])}={random.choice(VALUES)}"


def inputs(name, sound, short_cases, long_cases):
    random = Random(name)
    yield from (damaged(sound, random, length) for length in [1] * short_cases + [LONG] * long_cases)
    if name == "setting":
        yield from (misplaced(random) for _ in range(4 * short_cases))


def out_of_time(*_):
    raise SystemExit("out of time")  # which no parser catches


def main(short_cases, long_cases):
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    signal.signal(signal.SIGVTALRM, out_of_time)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", hh.HestonWarning)
    failures = []
    for name, (parse, sound) in PARSERS.items():
        parse(sound)
        for number, text in enumerate(inputs(name, sound, short_cases, long_cases)):
            signal.setitimer(signal.ITIMER_VIRTUAL, CAP_SECONDS)
            try:
                parse(text)
            except hh.InputError as error:
                if len(str(error)) > LONGEST_MESSAGE:
                    failures.append(f"{name}, case {number}: the message is too long: {error!s:.200}")
            except (Exception, SystemExit) as error:
                failures.append(f"{name}, case {number}: {error!r:.200} from {text[:300]!r}")
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    sys.exit("\n".join(failures) or 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
