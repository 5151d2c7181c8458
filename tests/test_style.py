"""Rules of the source that ruff does not hold."""

import ast

import pytest
from support import ROOT


@pytest.mark.slow
def test_no_function_takes_more_than_eight_arguments_by_position():
    for path in (ROOT / "hpc_heston").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                names = {argument.arg for argument in node.args.posonlyargs + node.args.args} - {"self", "cls"}
                assert len(names) <= 8, f"{node.name} in {path}"
