"""The public surface of the installed package as plain data. tests/data/released/interface.json is that of 0.1.0."""

import dataclasses
import importlib
import inspect
from typing import Literal, get_args, get_origin

import hpc_heston as hh
from hpc_heston.cli import COMMANDS
from hpc_heston.cluster.profile import Profile
from hpc_heston.inputs.output import Output
from hpc_heston.methods import METHODS, method_class
from hpc_heston.studies.settings import Settings

TABLES = {"model": hh.Heston, "option": hh.Option, "grid": hh.Grid, "output": Output, "study": Settings}
TABLES |= {"slurm": Profile, "curve": hh.Curve} | {f"method {name}": method_class(name) for name in METHODS}


def arguments(function):
    """[name, kind, default] for each."""
    return [
        [one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def calls():
    found = {name: arguments(getattr(hh, name)) for name in hh.__all__ if inspect.isfunction(getattr(hh, name))}
    for kind in (hh.Solution, hh.Study, hh.Quote, hh.InputError):
        found[kind.__name__] = arguments(kind)
    for kind in (hh.Solution, hh.Study):
        methods = inspect.getmembers(kind, inspect.isfunction)
        found |= {f"{kind.__name__}.{name}": arguments(one) for name, one in methods if not name.startswith("_")}
    return found


def words(annotation):
    """The keywords that a key accepts."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for inner in get_args(annotation) for word in words(inner)]


def keys(table):
    return {
        name: {"default": "required" if field.is_required() else repr(field.default), "words": words(field.annotation)}
        for name, field in table.model_fields.items()
    }


def flags(name):
    command = importlib.import_module(f"hpc_heston.cli.{name}").command
    return {
        spelling: {
            "switch": bool(getattr(parameter, "is_flag", False)),
            "repeats": parameter.multiple or parameter.nargs == -1,
            "words": list(getattr(parameter.type, "choices", ())),
        }
        for parameter in command.params
        for spelling in (*parameter.opts, *parameter.secondary_opts)
    }


def surface():
    errors = [kind for name in hh.__all__ if inspect.isclass(kind := getattr(hh, name)) and issubclass(kind, Exception)]
    return {
        "names": sorted(hh.__all__),
        "calls": calls(),
        "positional": {kind.__name__: list(kind._positional) for kind in (hh.Heston, hh.Option, hh.Grid, hh.Curve)},
        "quote": [field.name for field in dataclasses.fields(hh.Quote)],
        "errors": {
            kind.__name__: [[base.__name__ for base in kind.__mro__], getattr(kind, "exit_code", 0)] for kind in errors
        },
        "keys": {name: keys(table) for name, table in TABLES.items()},
        "flags": {name: flags(name) for name in COMMANDS},
    }
