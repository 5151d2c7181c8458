"""The failures that are expected. Each is raised on every rank together and reads as one sentence."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

_LONGEST_FIELD = 200  # an unknown key is as long as the user made it


class HestonError(Exception):
    """The base class of every error that is raised on purpose. The commands report these without a traceback."""

    exit_code = 1


class InputError(HestonError, ValueError):
    """Bad input. `field` names the key, argument or column; `problem` says what is wrong and how to mend it."""

    exit_code = 2

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(field, problem)
        self.field = field
        self.problem = problem

    def __str__(self) -> str:
        field = self.field if len(self.field) <= _LONGEST_FIELD else f"{self.field[:_LONGEST_FIELD]}..."
        return f"{field}: {self.problem}"


class SolveError(HestonError, RuntimeError):
    """A solve that diverged or did not converge, or a result that could not be written."""


class Stopped(HestonError):
    """A solve that a signal or a time limit ended early. Its checkpoint lets the same call go on."""

    exit_code = 75


class HestonWarning(UserWarning):
    """A result that stands but needs attention, such as a tolerance that was not reached."""


@contextmanager
def naming(field: str) -> Iterator[None]:
    """Turn a `ValueError` into an `InputError` of `field`."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(field, str(error)) from None
