"""Result files: the kept one of format version 1, and everything that is not a sound result."""

import json
import os
import shutil
import zlib

import h5py
import numpy as np
import pytest
from post_support import FIXTURE, MODEL, PUT, exact, made_up
from support import book, python

import hpc_heston as hh
from hpc_heston.results.writer import LAYOUT

# name: shape, and CRC-32 of the numbers. The file is never made again: a new format version gets a file of its own.
KEPT = {
    "decay": ((17, 41), 749614548),
    "delta": ((17, 41), 2864104215),
    "exercise_boundary": ((17,), 3897359596),
    "exercise_boundary_far": ((17,), 554224706),
    "gamma": ((17, 41), 3564654598),
    "snapshot_boundary": ((2, 17), 2243982514),
    "snapshot_boundary_far": ((2, 17), 617627351),
    "snapshots": ((2, 17, 41), 179759388),
    "spot": ((41,), 947333134),
    "steps/factorisations": ((24,), 1722570078),
    "steps/ksp_iterations": ((24,), 778331731),
    "steps/penalty_iterations": ((24,), 2367275997),
    "steps/time": ((24,), 1656551922),
    "time": ((2,), 1389535957),
    "value": ((17, 41), 4029668315),
    "variance": ((17,), 1083499179),
    "vega": ((17, 41), 4037762392),
}


@pytest.fixture
def copy(tmp_path):
    return shutil.copyfile(FIXTURE, tmp_path / "copy.h5")


def test_every_array_of_version_1_is_read():
    result, stored = hh.load(FIXTURE), []
    with h5py.File(FIXTURE) as file:
        assert file.attrs["format_version"] == 1
        file.visititems(lambda name, item: stored.append(name) if isinstance(item, h5py.Dataset) else None)
    arrays = {name: result.read(name) for name in result.names}
    assert {name: (array.shape, zlib.crc32(array.tobytes())) for name, array in arrays.items()} == KEPT
    assert set(stored) == set(KEPT)


def test_version_1_still_means_what_it_did():
    result = hh.load(FIXTURE)
    assert (result.model, result.option) == (MODEL, PUT.replace(exercise="american"))
    assert (result.info["ranks"], result.info["job"]["method"]["name"]) == (2, "implicit")
    rows = [row for row in book("american") if row["id"] == "ikonen-toivanen"]
    assert len(rows) == 10
    for row in rows:
        assert result.at(float(row["spot"]), float(row["v0"])).price == pytest.approx(float(row["reference"]), abs=2e-3)
    node = result.at(result.spot[22], result.variance[6])
    for name in ("delta", "gamma", "vega", "decay"):
        assert result.read(name)[6, 22] == pytest.approx(getattr(node, name), rel=0.02)
    assert result.read("time").tolist() == [0.125, 0.25]
    assert np.allclose(result.read("snapshots", snapshot=1), np.maximum(10 - result.spot, 0), rtol=0, atol=1e-12)
    assert (result.read("exercise_boundary")[:8] < result.read("snapshot_boundary")[0, :8]).all()


def test_the_format_page_names_every_array():
    page = (FIXTURE.parents[2] / "docs" / "reference" / "file-format.md").read_text()
    assert [name for name in [*LAYOUT, *KEPT] if f"`/{name}`" not in page] == []


def test_functions_come_back_as_their_samples(tmp_path):
    option = hh.Option(strike=10, maturity=0.25, payoff=lambda spot: 2 * spot + 1)
    made_up(lambda s, v, t: s, option=option, model=MODEL.replace(rate=lambda time: time / 2)).save(tmp_path / "f.h5")
    result = hh.load(tmp_path / "f.h5")
    assert (result.model.rate(0.1), result.option.payoff(7.0)) == pytest.approx((0.05, 15))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda path: None, "cannot be read"),
        (lambda path: path.mkdir(), "cannot be read"),
        (os.mkfifo, "is a pipe"),
        (lambda path: path.touch(), "not an HDF5 file"),
        (lambda path: path.write_text("[model]"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "another program"),
    ],
)
def test_foreign_files(tmp_path, make, words):
    make(tmp_path / "x.h5")
    with pytest.raises(hh.InputError, match=words):
        hh.load(tmp_path / "x.h5")


def test_a_file_cut_off_anywhere(copy):
    for size in range(copy.stat().st_size - 1, 7, -997):
        os.truncate(copy, size)
        with pytest.raises(hh.InputError, match="cut off or damaged"):
            hh.load(copy)


def attribute(name, value):
    return lambda file: file.attrs.pop(name) if value is None else file.attrs.create(name, value)


def dataset(name, change):
    def edit(file):
        new = change(file.pop(name)[()])
        if isinstance(new, dict):
            file.create_group(name)
        elif new is not None:
            file[name] = new

    return edit


def job(section, **keys):
    def edit(file):
        tables = json.loads(file.attrs["job"])
        file.attrs["job"] = json.dumps(tables | {section: tables[section] | keys if keys else []})

    return edit


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (attribute("format_version", 3), "format version 3.*upgrade"),
        (attribute("format", "hpc_heston checkpoint"), "is a checkpoint"),
        (attribute("format", [1, 2]), "another program"),
        (job("model", jumps=1), "newer hpc_heston.*jumps"),
        *((attribute(name, None), "damaged") for name in ("format_version", "job", "ranks", "timings", "versions")),
        *((attribute("job", text), "damaged") for text in ("{", "[]", "3", 3)),
        (attribute("format_version", "one"), "damaged"),
        (attribute("timings", '{"stepping": NaN}'), "damaged"),
        *((job(section), "damaged") for section in ("model", "option", "grid", "method", "output")),
        (job("model", rho=7), "damaged"),
        (job("model", rate={"function": "f"}), "damaged"),
        (job("output", spots=["x"]), "damaged"),
        (job("grid", spot_points=99), "damaged"),
        *((dataset(name, lambda old: None), "damaged") for name in ("value", "spot", "time")),
        *((dataset(name, lambda old: {}), "damaged") for name in ("value", "variance", "steps/time")),
        *((dataset(name, lambda old: old[1:]), "damaged") for name in ("gamma", "spot", "snapshot_boundary")),
        *((dataset("spot", change), "damaged") for change in (np.flip, np.negative, lambda old: old * np.nan)),
        (dataset("value", lambda old: old.astype("S9")), "damaged"),
        (dataset("value", lambda old: old * np.nan), "damaged"),
    ],
)
def test_newer_and_damaged_contents(copy, edit, words):
    with h5py.File(copy, "r+") as file:
        edit(file)
    with pytest.raises(hh.InputError, match=f"copy.h5 .*{words}"):
        hh.load(copy).at(10, 0.1)


DAMAGE = """
import sys, numpy as np, hpc_heston as hh
whole, record, refused = open("new.h5", "rb").read(), hh.load("new.h5").info, 0
values = hh.load("new.h5").read()
for place in range(0, len(whole), 41):
    for patch in bytes([whole[place] ^ 1]), bytes(300):
        with open("bad.h5", "wb") as file:
            file.write(whole[:place] + patch + whole[place + len(patch) :])
        try:
            result = hh.load("bad.h5")
            assert np.array_equal(result.read(), values)
            assert result.info == record
        except hh.InputError:
            refused += 1
print(refused)
"""


@pytest.mark.slow
def test_stray_bytes_never_hang_crash_or_alter_what_is_read(tmp_path):
    made_up(shape=(9, 8)).save(tmp_path / "new.h5")
    assert int(python("-c", DAMAGE, cwd=tmp_path, timeout=120).stdout) > 50


def test_only_the_slices_asked_for_are_read(tmp_path):
    made_up(lambda s, v, t: np.where((s < 15) & (v < 0.5), exact(s, v, t), np.nan)).save(tmp_path / "r.h5")
    result = hh.load(tmp_path / "r.h5")
    assert result.at(10, 0.1).price == pytest.approx(exact(10, 0.1, 0), abs=1e-6)
    with pytest.raises(hh.InputError, match="not numbers"):
        result.read()


def test_a_file_replaced_or_removed_after_loading(copy):
    result = hh.load(copy)
    made_up().save(copy, force=True)
    with pytest.raises(hh.InputError, match="has changed"):
        result.at(10, 0.1)
    copy.unlink()
    with pytest.raises(hh.InputError, match="cannot be read"):
        result.read()
