"""`show`, `diff` and `export` on results whose contents are known."""

import errno
import json
import os
import shutil
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from post_support import FIXTURE, MODEL, PUT, command, exact, made_up

import hpc_heston as hh
from hpc_heston.post import fields


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_show_tells_what_was_run_and_prices_any_point(capsys):
    command("show", FIXTURE)
    text = capsys.readouterr().out
    assert all(words in text for words in ("American put, strike 10", "kappa = 5", "name = implicit", "a step"))
    command("show", FIXTURE, "--spot", "10.5,9", "--spot", 11, "--v0", "20%,0.1", "--format", "json")
    rows = json.loads(capsys.readouterr().out)
    assert [(row["spot"], row["v0"]) for row in rows] == [(s, v) for v in (0.2, 0.1) for s in (10.5, 9, 11)]
    assert all(row["vega"] == pytest.approx(hh.load(FIXTURE).at(row["spot"], row["v0"]).vega) for row in rows)


def test_a_snapshot_uses_the_rate_of_its_own_time(capsys):
    model = MODEL.replace(rate=lambda time: 0.2 * time)
    hh.show(made_up(lambda s, v, t: 1 + 0 * s, model=model, snapshots=[0.2]), time=0.2, format="json")
    assert json.loads(capsys.readouterr().out)[0]["decay"] == pytest.approx(0.04)


def test_rights_and_barriers_apply_on_their_dates_only(tmp_path):
    def prices(option, time):
        result = made_up(lambda s, v, t: 1 + 0 * s, option=option, snapshots=[0.1, 0.2])
        hh.export(result, tmp_path / "a.csv", time=time, force=True)
        return table(tmp_path / "a.csv")["spot"], table(tmp_path / "a.csv")["price"]

    bermudan = PUT.replace(exercise="bermudan", exercise_times=[0, 0.1])
    for time in None, 0.1:
        spots, found = prices(bermudan, time)
        assert found == pytest.approx(np.maximum(10 - spots, 1))
    watched = PUT.replace(barrier_high=12, barrier_times=[0.1])
    spots, found = prices(watched, 0.1)
    assert found == pytest.approx(1.0 * (spots < 12))
    for option, time in (bermudan, 0.2), (watched, None), (watched, 0.2):
        assert (prices(option, time)[1] == 1).all()
    assert 11.5 < prices(watched.replace(knock="in"), 0.1)[0].max() < 12


def test_the_norms_of_a_known_difference_across_grids_and_domains(monkeypatch):
    monkeypatch.setattr(fields, "BAND", 500)
    first = made_up(lambda s, v, t: 2 + 1e-3 * s * v, (301, 151), (4, 12), 1)
    second = made_up(lambda s, v, t: 2 + 0 * s, (401, 91), (8, 30), 0.5)
    for pair, sign in ((first, second), 1), ((second, first), -1):
        found = hh.diff(*pair, spot_range=(0, np.inf), variance_range=(0, 9))
        assert (*found.spot_range, *found.variance_range) == pytest.approx((8, 12, 0, 0.5))
        assert (found.max, *found.max_at) == pytest.approx((6e-3, 12, 0.5))
        assert found.l2 == pytest.approx(1e-3 * np.sqrt((12**3 - 8**3) / 12 * 0.5**2 / 3), rel=2e-4)
        assert found.relative_l2 == pytest.approx(found.l2 / 2, rel=2e-3)
        assert found.at([9, 11], 0.3) == pytest.approx(sign * 3e-4 * np.array([9, 11]))
    assert hh.diff(first, second, quantity="delta", variance_range=(0, 0.4)).max == pytest.approx(4e-4)
    assert hh.diff(FIXTURE, FIXTURE).max == 0


def test_diff_against_the_closed_form_at_a_snapshot(tmp_path, capsys):
    made_up(lambda s, v, t: exact(s, v, t) - t, snapshots=[0.125]).save(tmp_path / "a.h5")
    command("diff", tmp_path / "a.h5", "--time", 0.125, "--format", "json")
    rows = {row["measure"]: row for row in json.loads(capsys.readouterr().out)}
    assert [rows[name]["difference"] for name in ("point", "max", "l2")] == pytest.approx(
        [-0.125, 0.125, 0.125], abs=1e-4
    )
    assert rows["point"]["second"] == pytest.approx(exact(10, 0.16, 0.125))


def test_diff_warns_of_other_contracts_and_refuses_disjoint_meshes():
    with pytest.warns(hh.HestonWarning, match="differ in option.exercise,"):
        premium = hh.diff(FIXTURE, made_up())
    assert 0.01 < premium.at(10, 0.0625) < 0.03
    with pytest.raises(hh.InputError, match="no spots in common"):
        hh.diff(made_up(spots=(1, 5)), made_up(spots=(6, 20)))


def test_csv_reads_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "BAND", 100)
    result = hh.load(FIXTURE)
    hh.export(result, tmp_path / "all.csv")
    found = table(tmp_path / "all.csv")
    assert found.dtype.names == ("spot", "v0", "price", "delta", "gamma", "vega", "decay")
    for column, name in zip(found.dtype.names[2:], ("value", "delta", "gamma", "vega", "decay"), strict=True):
        assert np.array_equal(found[column], result.read(name).ravel())
    command("export", FIXTURE, "-o", tmp_path / "part.csv", "--spot-range", 8, 12, "--stride", 3, "--time", 0.125)
    found, columns = table(tmp_path / "part.csv"), np.flatnonzero(abs(result.spot - 10) <= 2)[::3]
    assert np.array_equal(found["price"], result.read("snapshots")[0, ::3][:, columns].ravel())
    assert np.array_equal(found["v0"], np.repeat(result.variance[::3], columns.size))
    hh.export(result, tmp_path / "edge.csv", quantity="boundary")
    expected = np.vstack([result.read("exercise_boundary"), result.read("snapshot_boundary")]).ravel()
    assert np.array_equal(table(tmp_path / "edge.csv")["boundary"], expected, equal_nan=True)


def test_xdmf_describes_its_data_truly(tmp_path):
    result = made_up(lambda s, v, t: s * v + t, snapshots=[0, 0.1, 0.25])
    hh.export(result, tmp_path / "a <&> b.xdmf", quantity=["price", "delta"], spot_range=(5, 15))

    def numbers(item):
        name, dataset = item.text.split(":")
        with h5py.File(tmp_path / name) as file:
            assert file[dataset].shape == tuple(map(int, item.get("Dimensions").split()))
            assert file[dataset].dtype == f"f{item.get('Precision')}"
            return file[dataset][()]

    grids = ElementTree.parse(tmp_path / "a <&> b.xdmf").findall("Domain/Grid[@CollectionType='Temporal']/Grid")
    for grid, time in zip(grids, (0, 0.1, 0.25), strict=True):
        x, y, z = map(numbers, grid.find("Geometry[@GeometryType='VXVYVZ']"))
        price, delta = (numbers(grid.find(f"Attribute[@Name='{name}']/DataItem")) for name in ("price", "delta"))
        assert float(grid.find("Time").get("Value")) == time
        assert grid.find("Topology").get("Dimensions") == f"{z.size} {y.size} {x.size}"
        assert np.array_equal(price[0], x * y[:, None] + time)
        assert np.isnan(delta).all() if time == 0.25 else np.allclose(delta[0], y[:, None])


@pytest.mark.parametrize("name", ["a.csv", "a.xdmf"])
def test_a_failed_export_keeps_the_earlier_one(tmp_path, name):
    def failing(spot, variance, time):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    hh.export(FIXTURE, tmp_path / name)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(hh.InputError, match="--force"):
        hh.export(made_up(), tmp_path / name)
    with pytest.raises(hh.SolveError, match="No space"):
        hh.export(made_up(failing), tmp_path / name, force=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("export -o a.txt", "--output: .*end it with .csv or .xdmf"),
        ("export -o a.csv --format xdmf", "--output: .*does not match"),
        ("export -o a:b.xdmf", "--output: XDMF cannot refer"),
        ("export -o r.xdmf --force", "--output: .*is a result"),
        ("export --stride 0", "--stride: must be a whole number"),
        ("export --quantity price,boundary", "--quantity: .*alone"),
        ("export --spot-range 10.001 10.002", "--spot-range: holds no node"),
        ("export --table rates", "--table: does not apply to a result"),
        ("show --spot ten", "--spot: must be a number"),
        ("show --v0 -1", "--v0: must be between"),
        ("show --spot 1e9", "--spot: .*outside the mesh"),
        ("show --format latex", "--format: "),
        ("plot --kind ../x", "--kind: "),
    ],
)
def test_refusals_name_the_flag_and_write_nothing(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(FIXTURE, "r.xdmf.h5")
    with pytest.raises(hh.InputError, match=f"^{words}"):
        command(*arguments.split(), "r.xdmf.h5")
    assert (os.listdir(), capsys.readouterr().out) == (["r.xdmf.h5"], "")


def test_a_snapshot_under_a_table_of_parameters_keeps_its_closed_form():
    model, rest = (MODEL.replace(theta=hh.Curve(times, [0.16, 0.04])) for times in ([0, 0.2], [0, 0.1]))
    option = PUT.replace(maturity=0.15)
    result = made_up(lambda s, v, t: hh.closed_form(rest, option, s, v), model=model, snapshots=[0.1])
    assert hh.diff(result, time=0.1).max < 1e-4
