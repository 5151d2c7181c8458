"""Files written by release 0.1.0 open whole, and its checkpoints finish as they would have. Never regenerate them."""

import json
import shutil

import numpy as np
import pytest
from post_support import command
from support import RELEASED

import hpc_heston as hh


def test_a_study_opens_with_its_tables_maps_and_cases():
    study, then = hh.Study(RELEASED / "study.h5"), json.loads((RELEASED / "study.json").read_text())
    for table, rows in then.items():
        for old, new in zip(rows, getattr(study, table), strict=True):
            np.testing.assert_equal({key: new[key] for key in old}, old)
    for place, row in enumerate(study.rows):
        level = row["series"], row["level"]
        point = next(one for one in study.prices if (one["series"], one["level"]) == level)
        if row["values"]["option.exercise"] == "european":
            assert study.solution(place).at(point["spot"], point["v0"]).price == pytest.approx(point["price"], 1e-12)
        assert study.solution(place).read().shape == (row["variance_points"], row["spot_points"])
        if np.isfinite(row["max_error"]):
            assert np.abs(study.error(place).values).max() == row["max_error"]
    assert np.nanmedian(study.rate(0).values) == study.rows[0]["rate_median"]
    assert "l2_order" in study.table("markdown")
    assert study.plot().axes


def test_a_checkpoint_finishes_by_the_exercise_rule_that_it_began_with(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("put.toml", "put.h5.checkpoint"):
        shutil.copy(RELEASED / name, name)
    command("run", "put.toml")
    resumed, then = hh.load("put.h5"), hh.load(RELEASED / "finished.h5")
    assert resumed.info["resumed_at_step"] == 25
    assert resumed.info["job"]["method"]["early_exercise"] == "splitting"
    assert set(then.names) <= set(resumed.names)
    for name in ("spot", "variance", "value", "snapshots"):
        np.testing.assert_allclose(resumed.read(name), then.read(name), rtol=1e-12, atol=1e-10)
