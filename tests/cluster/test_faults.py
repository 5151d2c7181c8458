"""A few trials of the fault campaign."""

import pytest
from support import ROOT, python


@pytest.mark.slow
def test_a_few_trials_of_the_campaign():
    printed = python(ROOT / "scripts" / "faults", "--trials", 3, "--seed", 0, timeout=600).stdout
    assert "0 of 3 trials failed" in printed
