"""What editors are told of the input tables is what the tables take."""

import ast
import inspect

import pytest

import hpc_heston as hh


@pytest.mark.parametrize("table", [hh.Heston, hh.Option, hh.Grid, hh.Curve])
def test_the_declared_arguments_are_the_keys(table):
    nodes = ast.walk(ast.parse(inspect.getsource(table)))
    declared = next(node.args for node in nodes if isinstance(node, ast.FunctionDef) and node.name == "__init__")
    assert tuple(argument.arg for argument in declared.args[1:]) == table._positional
    assert {argument.arg for argument in declared.args[1:] + declared.kwonlyargs} == {
        *table.model_fields,
        *table._unstored,
    }
