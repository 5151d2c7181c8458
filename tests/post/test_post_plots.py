"""What the figures hold, how they are saved, and how little is read for them."""

import matplotlib
import numpy as np
import pytest
from matplotlib.image import imread
from post_support import FIXTURE, MODEL, PUT, exact, made_up

import hpc_heston as hh
from hpc_heston.post.drawing import draw_contours, draw_map, draw_surface
from hpc_heston.post.fields import boundary, on_nodes
from hpc_heston.post.figures import figure, literal, save_figure
from hpc_heston.post.region import frame
from hpc_heston.post.scaling import series

AMERICAN = PUT.replace(exercise="american")


def smooth(spot, variance, time):
    return (1 + variance) * spot


@pytest.mark.slow
def test_saving_is_whole_and_leaves_the_users_settings_alone(tmp_path):
    text = r"_$\frac{$ \$ 5% <b>"
    with matplotlib.rc_context({"text.usetex": True, "font.size": 31}):
        before = dict(dict.items(matplotlib.rcParams))
        with figure(title=text) as (made, (axes,)):
            axes.plot([0, 1], label=literal(text))
            assert len(axes.legend().get_texts()) == 1
        for suffix, start in {"png": b"\x89PNG", "SVG": b"<?xml", "pdf": b"%PDF"}.items():
            save_figure(made, tmp_path / f"a.{suffix}")
            assert (tmp_path / f"a.{suffix}").read_bytes().startswith(start)
        assert dict(dict.items(matplotlib.rcParams)) == before
    assert axes.xaxis.label.get_size() == 11
    (tmp_path / "a.png").write_text("mine")
    for name, words in {"a.png": "--force", "a.jpg": r"\.png, \.svg or \.pdf", "no/a.png": "does not exist"}.items():
        with pytest.raises(hh.InputError, match=words):
            save_figure(made, tmp_path / name)
    assert (tmp_path / "a.png").read_text() == "mine"
    save_figure(made, tmp_path / "a.png", force=True)
    assert (tmp_path / "a.png").stat().st_size > 1000
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_flat_and_empty_fields_are_drawn(tmp_path):
    x = y = np.arange(3.0)
    with figure(3, 3, three_d=[0]) as (made, panels):
        draw_surface(panels[0], x, y, np.zeros((3, 3)), "")
        for axes, level in zip(panels[1:4], (0, -2, np.nan), strict=True):
            draw_contours(axes, x, y, np.full((3, 3), level, float), "")
        for axes, level, scale in zip(panels[4:], (0, np.nan, 0, np.nan, 3), ["log"] * 2 + ["signed"] * 3, strict=True):
            draw_map(axes, x, y, np.full((3, 3), level, float), "", scale=scale)
    assert made._repr_png_().startswith(b"\x89PNG")


def test_a_spike_does_not_take_all_the_colours():
    x = np.linspace(0, 1, 101)
    z = x + x[:, None]
    z[50, 50] = 1e3
    with figure() as (made, (axes,)):
        draw_contours(axes, x, x, z, "")
    assert made.axes[1].get_ylim()[1] == pytest.approx(2, abs=0.2)


def test_the_frame_holds_the_jobs_points_or_the_strike_and_obeys_ranges():
    (low, high), variances = frame([made_up(smooth, spots=(0.01, 1e4), top=9, variances=[0.2])], None, None)
    assert 4 < low < 8 and 12 < high < 25 and variances == pytest.approx((0, 0.3))
    result = made_up(smooth)
    result.info["job"]["output"]["spots"] = [6, 9]
    low, high = frame([result], None, None).spot
    assert 4.5 < low < 6 and 10 < high < 14
    axes = hh.plot(result, spot_range=(9, np.inf), variance_range=(0.1, 0.2)).axes[1]
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((9, 25, 0.1, 0.2))


def test_slices_draw_the_closed_form_today_and_at_a_snapshot():
    result = made_up(snapshots=[0.1])
    left, right = hh.plot(result, kind="slices", v0=[0.3, 0.07], spot=9.3, time=0.1).axes
    for line, v0 in zip(left.lines[1:], (0.3, 0.07), strict=True):
        assert line.get_label() == f"$v$ = {v0}"
        assert line.get_ydata() == pytest.approx(exact(line.get_xdata(), v0, 0.1), abs=1e-5)
    assert right.lines[0].get_ydata() == pytest.approx(exact(9.3, right.lines[0].get_xdata(), 0.1), abs=1e-4)
    spots, gamma = hh.plot(result, kind="slices", v0=0.2, quantity="gamma").axes[0].lines[0].get_data()
    assert gamma == pytest.approx(np.diff(exact(spots + [[-1e-2], [0], [1e-2]], 0.2, 0), 2, axis=0)[0] / 1e-4, abs=1e-4)


def test_an_error_map_shows_a_planted_error_where_it_is():
    result = made_up(lambda s, v, t: exact(s, v, t) + 1e-3 * (s - 9) * v)
    for others in [], [made_up(shape=(161, 61), spots=(6, 30))]:
        cells = (
            hh.plot(result, *others, kind="error", spot_range=(8, 12), variance_range=(0.1, 0.5)).axes[0].collections[0]
        )
        corners = cells.get_array().reshape(np.array(cells.get_coordinates().shape[:2]) - 1)[np.ix_([0, -1], [0, -1])]
        assert corners.data == pytest.approx(1e-3 * np.outer([0.1, 0.5], [-1, 3]), abs=1e-6)


def test_greeks_and_boundary_are_the_files_or_else_come_from_the_prices():
    kept, rows, columns = hh.load(FIXTURE), np.arange(4, 9), np.arange(19, 26)
    stored = on_nodes(kept, ["vega"], columns, rows)[0]
    assert np.array_equal(stored, kept.read("vega")[np.ix_(rows, columns)])
    today = hh.plot(kept, kind="boundary").axes[0].lines[0].get_ydata()
    assert np.array_equal(today, kept.read("exercise_boundary")[: today.size])
    edges = boundary(kept, rows, 0)
    kept.names = ("value", "snapshots", "time")
    assert on_nodes(kept, ["vega"], columns, rows)[0] == pytest.approx(stored, abs=0.01)
    assert boundary(kept, rows, 0) == pytest.approx(edges, abs=0.3, nan_ok=True)


def test_a_boundary_is_found_where_the_price_leaves_the_payoff():
    result = made_up(lambda s, v, t: np.maximum(10 - s, 0) + np.maximum(s - 8 + 3 * v, 0) ** 2, option=AMERICAN)
    variances, spots = hh.plot(result, kind="boundary").axes[0].lines[0].get_data()
    assert spots == pytest.approx(8 - 3 * variances, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "share"), [("surface", 0.025), ("slices", 0.04), ("greeks", 0.15), ("boundary", 0.04)]
)
def test_little_of_a_huge_mesh_is_read(kind, share):
    result = made_up(lambda s, v, t: np.maximum(10 - s, 2 * v), (8193, 4097), (1, 100), 2, AMERICAN)
    assert hh.plot(result, kind=kind).axes
    assert 0 < result._store.count < share * 8193 * 4097


def test_strong_and_weak_scaling():
    runs = [made_up(run=run) for run in ((4, 5.0), (2, 9.0), (2, 8.0), (8, 4.0))]
    time, efficiency = hh.plot(*runs).axes
    assert time.lines[1].get_xydata().tolist() == [[2, 8], [4, 5], [8, 4]]
    assert time.lines[0].get_ydata() == pytest.approx([8, 4, 2])
    assert efficiency.lines[0].get_ydata() == pytest.approx([100, 80, 50])
    assert list(series([*runs, made_up(option=AMERICAN)]))[1].endswith("exercise = american")
    (weak,) = series([made_up(shape=(20, 10), run=(1, 3.0)), made_up(shape=(40, 20), run=(4, 4.0))]).values()
    assert weak.efficiency == pytest.approx([1, 0.75])


@pytest.mark.parametrize(
    ("count", "settings", "words"),
    [
        (0, {}, "results: are missing"),
        (1, {"kind": "slice"}, "kind: .*did you mean 'slices'"),
        (1, {"quantity": "theta"}, "quantity: 'theta' is not known"),
        (1, {"v0": 0.1}, "v0: does not apply"),
        (1, {"kind": "error"}, "no closed form.*second result"),
        (1, {"time": 0.1}, "time: .*0.125, 0.25"),
        (1, {"time": 0.25}, "time: .*maturity"),
        (1, {"spot_range": (12, 8)}, "spot_range: must be two numbers"),
        (1, {"spot_range": (np.nan, 8)}, "spot_range: must be a finite"),
        (1, {"variance_range": (50, 60)}, "variance_range: .*outside the mesh"),
        (1, {"kind": "slices", "spot": 1e4}, "spot: .*outside the mesh"),
        (1, {"output": 3}, "output: must be the name"),
        (2, {"kind": "greeks"}, "at most 1"),
        (3, {}, "different numbers of ranks"),
    ],
)
def test_refusals(count, settings, words):
    with pytest.raises(hh.InputError, match=words):
        hh.plot(*[FIXTURE] * count, **settings)


def test_no_boundary_is_drawn_where_there_is_none():
    for result in made_up(), made_up(option=AMERICAN, model=MODEL.replace(rate=0)):
        with pytest.raises(hh.InputError, match="no exercise boundary"):
            hh.plot(result, kind="boundary")


def test_the_label_of_a_rising_surface_is_not_cut_off(tmp_path):
    with figure(three_d=[0], panel=(3, 3)) as (made, (axes,)):
        draw_surface(axes, np.arange(3.0), np.arange(3.0), np.tile([0.0, 5e3, 1e4], (3, 1)), "Price")
    axes.zaxis.label.set_color("red")
    save_figure(made, tmp_path / "a.png")
    pixels = imread(tmp_path / "a.png")
    red = np.flatnonzero(((pixels[..., 0] > 0.9) & (pixels[..., 1] < 0.1)).any(axis=0))
    assert red.size and red[0] > 5


def test_a_greek_of_both_signs_is_white_at_zero():
    made = hh.plot(made_up(), kind="greeks", spot_range=(6, 13))
    delta, _, _, decay = (axes._colorbar.mappable for axes in made.axes[4:])
    assert delta.cmap.name == "viridis"
    assert decay.cmap.name == "RdBu_r" and decay.norm(0) == 0.5 and decay.levels[0] < 0 < decay.levels[-1]
