"""Damage to a result's numbers is noticed, and other programs can read the file alongside."""

import h5py
import numpy as np
import pytest
import xarray
from post_support import MODEL, PUT, made_up

import hpc_heston as hh
from hpc_heston.results import reader
from hpc_heston.results.checksum import TILE


def wavy(spot, variance, time):
    return np.sin(spot) + variance + time


def flip(path, name, place):
    """Change the last bit of one number."""
    with h5py.File(path, "r+") as file:
        numbers = file[name][()]
        numbers.view(np.uint64)[place] ^= np.uint64(1)
        file[name][...] = numbers


@pytest.fixture
def solved(tmp_path):
    extras = {"greeks": True, "exercise_boundary": True, "snapshots": [0.1, 0.2]}
    solution = hh.solve(MODEL, PUT.replace(exercise="american"), hh.Grid(21, 13, 6), "implicit", **extras)
    solution.save(tmp_path / "put.h5")
    return solution, tmp_path / "put.h5"


def test_a_changed_bit_in_any_array_is_refused(solved):
    solution, path = solved
    for name in solution.names:
        place = (-1,) * solution.read(name).ndim
        flip(path, name, place)
        with pytest.raises(hh.InputError, match=f"/{name} does not match its checksum"):
            hh.load(path).read(name)
        flip(path, name, place)
        np.testing.assert_array_equal(hh.load(path).read(name), solution.read(name))


def test_only_the_tiles_that_are_needed_are_checked(tmp_path):
    path, sound = tmp_path / "r.h5", made_up(wavy, shape=(3 * TILE + 5, 2 * TILE + 1))
    sound.save(path)
    flip(path, "value", (2 * TILE, 3 * TILE))
    result = hh.load(path)
    assert result.at(10, 0.1) == sound.at(10, 0.1)
    np.testing.assert_array_equal(result.read(spot=slice(3 * TILE)), sound.read(spot=slice(3 * TILE)))
    for read in (lambda: result.at(25, 1), lambda: hh.show(path, spot=25, v0=1), lambda: reader.load_checked(path)):
        with pytest.raises(hh.InputError, match="checksum"):
            read()
    with pytest.raises(hh.InputError, match="checksum"):
        hh.diff(path, sound, spot_range=(5, 25), variance_range=(0, 1))


def test_any_box_is_read_as_it_was_written(tmp_path, monkeypatch):
    sound = made_up(wavy, shape=(150, 200), snapshots=[0.1, 0.2])
    sound.save(tmp_path / "r.h5")
    monkeypatch.setattr(reader, "SLAB", 2 * TILE * TILE)
    result, random = hh.load(tmp_path / "r.h5"), np.random.default_rng(0)
    for _ in range(30):
        box = {axis: slice(*np.sort(random.choice(151, 2, replace=False))) for axis in ("variance", "spot")}
        np.testing.assert_array_equal(result.read("snapshots", **box), sound.read("snapshots", **box))


def test_the_checksum_is_the_one_that_the_format_page_states(solved):
    def term(place, number):
        z = (int(number.view(np.uint64)) + (place + 1) * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    with h5py.File(solved[1]) as file:
        for name in ("value", "spot"):
            total = sum(term(*pair) for pair in enumerate(file[name][()].ravel())) % 2**64
            assert file[f"checksums/{name}"][()].item() == total


@pytest.mark.filterwarnings("error:.*phony_dims")
def test_xarray_and_h5py_read_the_file_while_we_do(solved):
    solution, path = solved
    with (
        xarray.open_dataset(path) as fields,
        xarray.open_dataset(path, group="steps") as steps,
        h5py.File(path) as file,
    ):
        assert hh.load(path).at(10, 0.1) == solution.at(10, 0.1)
        assert fields["snapshots"].dims == ("time", "variance", "spot")
        np.testing.assert_array_equal(fields["value"], file["value"])
        assert dict(steps.sizes) == {"time": 6}
        np.testing.assert_array_equal(steps["time"], solution.read("steps/time"))
        np.testing.assert_array_equal(steps["ksp_iterations"], solution.read("steps/ksp_iterations"))


def test_a_tilde_is_the_home_folder(solved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    solved[0].save("~/copy.h5")
    hh.export("~/copy.h5", "~/copy.csv")
    hh.solve(MODEL, PUT, hh.Grid(21, 13, 6), "implicit", checkpoint="~/state")
    assert hh.load("~/copy.h5").names == hh.load(solved[1]).names
    assert {path.name for path in tmp_path.iterdir()} == {"put.h5", "copy.h5", "copy.csv", "state"}
