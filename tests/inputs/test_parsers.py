"""No input makes a parser crash, hang or eat memory."""

import pytest
from support import TESTS, python


@pytest.mark.slow
def test_every_parser_gives_a_value_or_a_message_within_the_caps(tmp_path):
    python(TESTS / "inputs" / "capped_parsers.py", 100, 10, cwd=tmp_path)
