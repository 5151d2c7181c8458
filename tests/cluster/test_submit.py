"""What `submit` works out and writes, with no Slurm."""

import os
import subprocess
import tomllib
from pathlib import Path

import pytest
from checkpoint_support import AMERICAN, MODEL, stop_at
from hypothesis import given, settings
from hypothesis import strategies as st
from post_support import command
from slurm_support import BOOK_FLAGS
from support import ROOT, cli

import hpc_heston as hh
from hpc_heston.cluster import submission
from hpc_heston.cluster.quoting import shell_word, toml
from hpc_heston.inputs.duration import clock, to_seconds
from hpc_heston.inputs.jobfile import read_tables
from hpc_heston.solver.job import Job

JOB, STUDY = ROOT / "jobs" / "american_put.toml", ROOT / "jobs" / "convergence.toml"
QUICK = settings(max_examples=60, deadline=None, derandomize=True, database=None)


@pytest.fixture(autouse=True)
def no_slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))


def batches(*changes, job=JOB, profile="baylor"):
    return submission.plan_batches(read_tables(job, changes), job, None, False, profile)[1]


def grid(spots, variances, steps):
    return f"grid.spot_points={spots}", f"grid.variance_points={variances}", f"grid.time_steps={steps}"


@pytest.mark.slow
def test_a_dry_run_prints_a_script_and_an_estimate_and_writes_nothing(tmp_path):
    done = cli("submit", JOB, "--profile", "baylor", "--dry-run", "--", "-ksp_monitor", env={"PATH": str(tmp_path)})
    assert done.stdout.startswith("#!/bin/bash\n") and 'petsc_options = "-ksp_monitor"' in done.stdout
    assert "estimate" in done.stderr and not os.listdir()
    subprocess.run(["/bin/bash", "-n"], input=done.stdout, text=True, check=True)


def test_without_slurm_the_message_says_where_to_go():
    with pytest.raises(hh.InputError, match="sinfo cannot be run.*--profile"):
        batches(profile=None)
    with pytest.raises(hh.HestonError, match="sbatch cannot be run.*login node"):
        submission.submit(*submission.plan_batches(read_tables(JOB), JOB, None, False, "baylor"))


def test_requests_grow_with_the_job_and_fit_the_cluster():
    sizes = [(65, 33, 32), (2049, 1025, 20_000), (16385, 8193, 20_000), (65537, 32769, 100_000)]
    requests = [batches(*grid(*size))[0].estimate.request for size in sizes]
    assert requests[0].ranks == 1 < requests[1].ranks < requests[2].ranks <= requests[3].ranks == 1024
    for (spots, variances, _), request in zip(sizes, requests, strict=True):
        per_node = -(-request.ranks // request.nodes)
        assert per_node <= 8 and per_node * request.megabytes <= 32 * 1024 and request.nodes <= 128
        assert request.ranks * request.megabytes * 2**20 > 4 * 8 * spots * variances
        assert request.warning + 60 < 60 * request.minutes <= 24 * 3600


def test_memory_alone_can_call_for_more_nodes():
    assert batches(*grid(65537, 32769, 1), "slurm.slowness=1e-6")[0].estimate.request.nodes > 2
    assert batches("slurm.ranks=8", "slurm.memory_per_rank=16")[0].estimate.request.nodes == 4
    assert "--mem-per-cpu" in batches()[0].script and "--mem" not in batches("slurm.memory_per_node=0")[0].script
    assert batches("grid.spot_ranks=3")[0].estimate.request.ranks == 3


def test_each_case_of_a_study_is_in_one_array_of_its_size(monkeypatch):
    monkeypatch.setattr(submission, "_LONGEST_ARRAY", 4)
    *arrays, collector = batches("study.levels=8", "slurm.simultaneous=3", job=STUDY)
    listed = [one.script.split("cases=(")[1].split(")")[0].split() for one in arrays]
    assert sorted(int(case) for cases in listed for case in cases) == list(range(16))
    for one, cases in zip(arrays, listed, strict=True):
        assert len(cases) <= 4 and f"#SBATCH --array=0-{len(cases) - 1}%3\n" in one.script
    assert arrays[0].estimate.request.ranks == 1 and arrays[-1].estimate.request.ranks > 8 and listed[-1] == ["7", "15"]
    assert collector.collector and collector.script.endswith("--collect\n")


def test_the_job_overrules_its_profile():
    Path("jobs").mkdir()
    Path("jobs/site.toml").write_text((ROOT / "slurm/profiles/template.toml").read_text().replace("\n# ", "\n"))
    Path("jobs/put.toml").write_text(JOB.read_text() + '[slurm]\nprofile = "site.toml"\naccount = 42\ntime = "90m"')
    script = batches(job=Path("jobs/put.toml"), profile=None)[0].script
    for text in ("--account=42", "--partition=compute", "--time=01:30:00", "--qos=normal", "module load petsc"):
        assert text in script
    assert "srun --ntasks=1 --kill-on-bad-exit --mpi=pmix" in script


@pytest.mark.parametrize(
    "field, changes",
    [
        ("slurm.partition", ['slurm.partition="a\\n#SBATCH --hold"']),
        ("slurm.account", ["slurm.account=a b"]),
        ("slurm.modules", ["slurm.modules=['gcc;ls']"]),
        ("slurm.options", ["slurm.options=['--comment=a b']"]),
        ("slurm.options", ["slurm.options=['--time=5']"]),
        ("slurm.setup", ["slurm.setup='ls'"]),
        ("slurm.time", ["slurm.time=30"]),
        ("slurm.time", ["slurm.time=10s"]),
        ("slurm.time", ["slurm.time=2d"]),
        ("slurm.rank", ["slurm.rank=2"]),
        ("slurm.ranks", ["slurm.ranks=2048"]),
        ("slurm.mpi", ["slurm.mpi=pmix"]),
        ("slurm.memory_per_node", [*grid(10**6, 10**6, 1)]),
        ("grid", ["slurm.ranks=1021"]),
        ("model.rho", ["model.rho=2"]),
        ("output.spots", ["grid.spot_max=11"]),
        ("output", ["output.file='absent/put.h5'"]),
    ],
)
def test_bad_input_is_refused_on_the_login_node(field, changes):
    with pytest.raises(hh.InputError) as caught:
        batches(*changes)
    assert caught.value.field == field


def test_a_wrong_profile_or_another_jobs_checkpoint_is_refused():
    for name, words in (("baylr", "did you mean 'baylor'"), ("no.toml", "does not exist"), (str(JOB), "one table")):
        with pytest.raises(hh.InputError, match=f"--profile: .*{words}"):
            batches(profile=name)
    stop_at(2, MODEL, AMERICAN, hh.Grid(33, 17, 12), checkpoint="american_put.h5.checkpoint")
    with pytest.raises(hh.InputError, match="different job"):
        batches()


@QUICK
@given(st.lists(st.binary().map(lambda name: name.replace(b"\0", b"'")), min_size=1))
def test_bash_reads_any_name_back(names):
    words = " ".join(shell_word(os.fsdecode(name)) for name in names)
    assert "\n" not in words
    printed = subprocess.run(["/bin/bash", "-c", f"printf '%s\\0' {words}"], capture_output=True, check=True).stdout
    assert printed.split(b"\0")[:-1] == names


_SCALARS = st.text() | st.booleans() | st.integers() | st.floats(allow_nan=False)
_VALUES = st.recursive(_SCALARS, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=5)


@pytest.mark.slow
@QUICK
@given(st.dictionaries(st.text(), _VALUES, max_size=4))
def test_the_copy_of_a_job_reads_back_and_cannot_end_its_here_document(table):
    text = toml({"study": table})
    assert tomllib.loads(text) == {"study": table}
    assert text.isascii() and all(" = " in line and line[0] != "#" for line in text.splitlines()[1:])


def test_times():
    assert [to_seconds(text) for text in ("90s", "1.5 H", "1:30:00", "2-00:00:01")] == [90, 5400, 5400, 172801]
    assert [clock(seconds) for seconds in (59.6, 172801)] == ["00:01:00", "2-00:00:01"]
    for text in ("30", "1:30", "0s", "-1h", "soon", "9" * 400 + "d"):
        with pytest.raises(ValueError, match="must be a time"):
            to_seconds(text)


def test_the_time_of_an_exponential_step_counts_its_terms():
    """With no penalty, long steps save no work: the series is as long as the explicit steps would have been many."""
    european = ROOT / "jobs" / "convergence.toml"
    tables = {name: table for name, table in read_tables(european).items() if name in ("model", "option")}
    seconds = {}
    for name, steps in (("canonical-explicit", {}), ("canonical-etd", {"time_steps": 4})):
        job = tables | {"grid": {"spot_points": 401, "variance_points": 201} | steps, "method": {"name": name}}
        seconds[name] = submission.plan_batches(job, european, None, False, "baylor")[1][0].estimate.seconds
    assert 0.5 < seconds["canonical-etd"] / seconds["canonical-explicit"] < 2


def test_a_book_is_read_checked_and_sized_on_the_login_node(capsys):
    def dry_run(rows, *flags):
        Path("my book.csv").write_text("maturity\n" + "".join(f"{0.1 + row / 1000}\n" for row in range(rows)))
        command("submit", "my book.csv", "--profile", "baylor", "--dry-run", *flags)
        return capsys.readouterr().out

    script = dry_run(3, *BOOK_FLAGS, "--implied-vol", "--column", "maturity=maturity", "-o", "a;b.csv")
    assert "--ntasks=1\n" in script and f"price '{Path.cwd()}/my book.csv' " in script
    assert "--rho=-0.6" in script and "--implied-vol" in script and "/a;b.csv'" in script
    assert "--ntasks=8\n" in dry_run(500, *BOOK_FLAGS, "--exercise", "american")
    assert "--ntasks=5\n" in dry_run(3, *BOOK_FLAGS, "--set", "slurm.ranks=5")
    for words, flags in (
        ("kappa", BOOK_FLAGS[2:]),
        ("--tol", [*BOOK_FLAGS, "--tol", "fine"]),
        ("no table .grid.", [*BOOK_FLAGS, "--set", "grid.time_steps=5"]),
        ("the book itself", [*BOOK_FLAGS, "-o", "my book.csv"]),
    ):
        with pytest.raises(hh.InputError, match=words):
            dry_run(3, *flags)
    with pytest.raises(hh.InputError, match="--kappa: is for a book"):
        command("submit", JOB, "--kappa", "2")


def test_the_collector_has_time_for_each_american_reference():
    def minutes(*changes):
        study = "study.levels=2", f"study.sweep.model.rho={[n / 50 for n in range(30)]}", *grid(33, 17, 8)
        return batches(*study, *changes)[-1].estimate.request.minutes

    assert minutes() > 30 > minutes("study.reference=finer") == minutes("study.reference=none")


def test_a_leverage_goes_into_the_script_so_that_its_file_may_change():
    Path("jobs").mkdir()
    Path("jobs/leverage.csv").write_text("time,8,10,12\n0,1.3,1,0.9\n0.1,1.2,1.1,0.95\n")
    Path("jobs/put.toml").write_text(JOB.read_text().replace("\n[model]", '\n[model]\nleverage = "leverage.csv"'))
    (batch,) = batches(job=Path("jobs/put.toml"))
    Path("jobs/leverage.csv").unlink()
    Path("queued.toml").write_text(batch.script.partition("<<'END' || exit\n")[2].partition("\nEND\n")[0])
    leverage = Job.from_tables(read_tables(Path("queued.toml"))).model.leverage
    assert leverage.times == (0, 0.1) and leverage.values == ((1.3, 1, 0.9), (1.2, 1.1, 0.95))


@pytest.mark.parametrize("flags", [("--rtol", "5"), ("--max-work", "1e9", "--reference")])
def test_what_price_would_refuse_is_refused_before_the_queue(flags):
    Path("book.csv").write_text("maturity\n1\n")
    with pytest.raises(hh.InputError, match=f"^{flags[0]}: "):
        command("submit", "book.csv", *BOOK_FLAGS, *flags, "--profile", "baylor", "--dry-run")
