"""The exceptions that fe_opt raises, and help with wording them."""

import difflib
from collections.abc import Iterable


class Error(Exception):
    """The root of every error that fe_opt raises on purpose."""


class ProblemError(Error):
    """The problem as stated makes no sense, or asks for something unsupported."""


class InputError(Error):
    """A file cannot be read, or does not hold what it should."""


class ConvergenceError(Error):
    """A solver failed."""


class OutOfMemoryError(Error, MemoryError):
    """Memory ran out. That says nothing of the point, so no shorter step is tried."""


def unknown(kind: str, given: object, known: Iterable[object]) -> str:
    """Word a message for a name that is not among `known`, suggesting the nearest."""
    choices = list(known)
    names = [choice for choice in choices if isinstance(choice, str)]
    nearest = difflib.get_close_matches(str(given).lower(), [n.lower() for n in names], n=1)
    hint = "".join(f" Did you mean {n!r}?" for n in names if [n.lower()] == nearest)
    listing = ", ".join(map(repr, choices)) or "none"
    return f"Unknown {kind} {given!r}.{hint} Available: {listing}."
