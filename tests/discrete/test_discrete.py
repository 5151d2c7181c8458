"""Stencils, smoothing, meshes, schedules and tail bounds."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import orders

import hpc_heston as hh
from hpc_heston.discrete.central import (
    ALONG_V,
    SCALED,
    STEADY,
    separate,
    spot_factors,
    spot_table,
    spot_weights,
    variance_table,
)
from hpc_heston.discrete.domain import choose_domain
from hpc_heston.discrete.mesh import Axis
from hpc_heston.discrete.schedule import dates, make_schedule
from hpc_heston.discrete.smoothing import average, splice
from hpc_heston.equation.problem import legs
from hpc_heston.equation.terms import U_V, U_VV, U_X, U_XX, Term
from hpc_heston.runtime.partition import SMALLEST_BLOCK, cuts, process_grid

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
MODEL = hh.Heston(1.5, 0.04, 0.3, -0.7, 0.03)
AXIS = Axis(-1, 2, ((0.1, 0.3, 1.0),))


def heston_table(x, order, drift):
    parts = separate((Term(U_X, drift), Term(U_XX, 0.5, 1), Term(U_X, -0.5, 1)))
    return spot_table(x, spot_weights(x, 0, x.size - 1, order), spot_factors(parts, lambda: np.exp(x)), 1.0)


def applied(table, values):
    reach = table.shape[1] // 2
    return np.einsum("it,it->i", table, np.lib.stride_tricks.sliding_window_view(np.pad(values, reach), 2 * reach + 1))


@pytest.mark.parametrize("order", [2, 4, 6])
def test_stencils_have_their_order_on_a_stretched_mesh(order):
    errors = []
    for count in (41, 81):
        x = AXIS.nodes(count)
        table, middle = heston_table(x, order, 0.05), count // 2
        found = applied(table[:, STEADY] + table[:, SCALED], np.sin(3 * x))
        in_v = separate((Term(U_VV, 0.5, 1), Term(U_V, 0.3), Term(U_V, -0.2, 1)))
        along = applied(variance_table(x + 1, order, in_v)[:, ALONG_V], np.sin(3 * x))
        slope, curvature, v = 3 * np.cos(3 * x), -9 * np.sin(3 * x), x + 1
        misses = found - 0.05 * slope - (curvature - slope) / 2, along - v / 2 * curvature - (0.3 - 0.2 * v) * slope
        errors.append([miss[middle] for miss in misses])
    assert orders(np.array(errors))[0] == pytest.approx(order, abs=0.15)


def test_spot_stencils_are_exact_on_the_spot_itself_however_wide_the_cells():
    x = Axis(-20, 20, ((0.0, 0.1, 1.0),)).nodes(21)
    table = heston_table(x, 4, 0.0)[:, SCALED]
    assert np.all(np.abs(applied(table, 2 + np.exp(x))) <= 1e-12 * applied(np.abs(table), 2 + np.exp(x)))


@pytest.mark.parametrize("kink", [0.0, 0.0123, 0.3])
def test_smoothing_keeps_integrals_that_sampling_spoils(kink):
    x = np.linspace(-6, 6, 121)
    weight, truth = 0.1 * np.exp(-(x**2)), math.sqrt(math.pi) / 2 * math.erfc(kink)
    spliced = splice((x - kink)[None], np.ones((1, x.size)), np.zeros((1, x.size)), 0, 120)[0]
    assert spliced @ weight == pytest.approx(truth, abs=2e-7)
    assert abs((x > kink) @ weight - truth) > 1e-2
    np.testing.assert_allclose(average(lambda points: 1.0 * (points > kink), x, 0, 120), spliced, atol=1e-10)


@seeded
@given(
    st.integers(8, 200),
    st.lists(st.tuples(st.floats(-1, 2), st.floats(1e-3, 2), st.floats(0.1, 1)), max_size=3),
    st.sampled_from([(), (-0.5,), (1.99,), (-0.3, 0.4), (-1.0, 2.0)]),
)
def test_nodes_increase_evenly_in_their_coordinate_and_hit_the_pins(count, peaks, pins):
    axis = Axis(-1.0, 2.0, tuple(peaks), pins)
    nodes = axis.nodes(max(count, axis.fewest()))
    steps = np.diff([axis.coordinate(node) for node in nodes])
    assert steps.min() > 0
    assert steps == pytest.approx(steps[0], rel=1e-6)
    assert set(pins) <= set(nodes)
    assert axis.coordinate(nodes[0]) <= axis.coordinate(-1) + steps[0]
    assert axis.coordinate(nodes[-1]) >= axis.coordinate(2) - 2 * steps[0]


@seeded
@given(
    st.integers(1, 300),
    st.lists(st.floats(0, 2), max_size=5),
    st.lists(st.floats(0, 2), max_size=3),
    st.sampled_from(["uniform", "eased", "graded", "quadratic"]),
)
def test_schedules_hit_every_date(steps, exercises, snapshots, style):
    option = hh.Option("put", 1, 2, "bermudan", exercise_times=[*exercises, 2])
    events = dates(MODEL, option, snapshots)
    schedule = make_schedule(events, steps, style)
    assert schedule.sizes.min() > 0
    assert steps <= schedule.sizes.size <= steps + len(events)
    np.testing.assert_allclose(np.diff(schedule.tau), schedule.sizes, atol=1e-13)
    for time in exercises:
        step = min(
            schedule.events,
            key=lambda n, time=time: abs(schedule.tau[n] - (2 - time)) + (not schedule.events[n].exercise),
        )
        assert schedule.tau[step] == pytest.approx(2 - time, abs=3e-9)
        assert step == schedule.sizes.size or schedule.rough[step]


def test_the_domain_allows_for_the_variance_that_a_fall_brings():
    # With rho near -1 a calm spot cannot rise far, but one that has just fallen can.
    model, option = hh.Heston(0.23, 0.024, 1.03, -0.95, 0.03, 0.02), hh.Option("put", 100, 6.43)
    low = choose_domain(legs(model, option)[0], [139], [0.06], 1e-5).x.low
    assert hh.closed_form(model, option.replace(type="call"), 100 * math.exp(low), 3.0) < 1e-2


@seeded
@given(st.integers(8, 300), st.integers(8, 300), st.integers(1, 64))
def test_a_process_grid_leaves_no_block_too_small(rows, columns, ranks):
    fits = any(
        ranks % n == 0 and min(columns // n, rows // (ranks // n)) >= SMALLEST_BLOCK for n in range(1, ranks + 1)
    )
    if not fits:
        with pytest.raises(hh.InputError, match="fewer ranks"):
            process_grid((rows, columns), ranks)
        return
    down, across = process_grid((rows, columns), ranks)
    assert down * across == ranks
    assert min(*np.diff(cuts(rows, down)), *np.diff(cuts(columns, across))) >= SMALLEST_BLOCK
