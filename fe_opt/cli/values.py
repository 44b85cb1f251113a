"""Converting text and TOML values to the type that a parameter is annotated with."""

import math
import re
import types
from pathlib import Path
from typing import Any, Literal, TypeAliasType, Union, get_args, get_origin

from fe_opt.errors import unknown

_TRUTH = {"true": True, "yes": True, "on": True, "1": True}
_TRUTH |= {"false": False, "no": False, "off": False, "0": False}
_UNIONS = (Union, types.UnionType)
_NAMES = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def is_supported(kind: Any) -> bool:
    """Whether a parameter may have this annotation."""
    kind, _ = _unwrap(kind)
    if get_origin(kind) in _UNIONS:
        return all(m in (int, float) or get_origin(m) is Literal for m in _members(kind))
    if get_origin(kind) is tuple:
        return all(entry in (int, float, ...) for entry in get_args(kind))
    return kind in (*_NAMES, Path) or get_origin(kind) is Literal


def convert(value: Any, kind: Any, folder: Path) -> Any:
    """`value` as a `kind`, or a ValueError in words. Relative paths start at `folder`."""
    kind, optional = _unwrap(kind)
    if optional and (value is None or str(value).strip().lower() == "none"):
        return None
    if get_origin(kind) in _UNIONS:
        return _first_fit(value, _members(kind), folder)
    if get_origin(kind) is Literal:
        return _choice(value, get_args(kind))
    if get_origin(kind) is tuple:
        return _numbers(value, get_args(kind))
    if kind in (int, float):
        return _number(value, kind)
    if kind is bool and str(value).strip().lower() in _TRUTH:
        return _TRUTH[str(value).strip().lower()]
    if kind is str and isinstance(value, str):
        return value
    if kind is Path and isinstance(value, str) and value:
        return folder / Path(value).expanduser()
    raise ValueError(f"Expected {_NAMES.get(kind, 'a path')}, not {value!r}.")


def to_plain(value: Any) -> Any:
    """The value as JSON can hold it and as `convert` takes it back."""
    if isinstance(value, tuple):
        return [to_plain(entry) for entry in value]
    is_infinite = isinstance(value, float) and math.isinf(value)
    return str(value) if is_infinite or isinstance(value, Path) else value


def to_text(value: Any) -> str:
    """The value as `--set` takes it."""
    if isinstance(value, tuple | list):
        return ",".join(map(to_text, value))
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _unwrap(kind: Any) -> tuple[Any, bool]:
    """The type behind an alias or in `X | None`, and whether None is allowed."""
    if isinstance(kind, TypeAliasType):
        return _unwrap(kind.__value__)
    if get_origin(kind) in _UNIONS:
        members = _members(kind)
        return members[0] if len(members) == 1 else kind, types.NoneType in get_args(kind)
    return kind, False


def _members(union: Any) -> list[Any]:
    return [_unwrap(member)[0] for member in get_args(union) if member is not types.NoneType]


def _first_fit(value: Any, kinds: list[Any], folder: Path) -> Any:
    complaints = []
    for kind in kinds:
        try:
            return convert(value, kind, folder)
        except ValueError as error:
            complaints.append(str(error))
    raise ValueError(" Or: ".join(complaints))


def _choice(value: Any, choices: tuple[Any, ...]) -> Any:
    text = to_text(value).strip()
    matches = [choice for choice in choices if to_text(choice) == text]
    matches = matches or [c for c in choices if to_text(c).lower() == text.lower()]
    if len(matches) != 1:
        raise ValueError(unknown("choice", value, choices))
    return matches[0]


def _number(value: Any, kind: type) -> Any:
    text = str(value).strip().replace("−", "-")
    try:
        number = float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text))  # Fortran's 1.0D-3
    except ValueError:
        number = math.nan
    if math.isnan(number) or (kind is int and not number.is_integer()):
        comma = re.fullmatch(r"[-+]?\d+,\d+([eE].*)?", text)
        hint = " Write a decimal point, and no thousands separator." if comma else ""
        raise ValueError(f"Expected {_NAMES[kind]}, not {value!r}.{hint}")
    # A float cannot hold a long seed exactly.
    return int(text) if kind is int and text.lstrip("+-").isdecimal() else kind(number)


def _numbers(value: Any, kinds: tuple[Any, ...]) -> tuple[Any, ...]:
    if isinstance(value, str):
        text = value.strip().strip("()[]").strip().removesuffix(",")
        entries = re.split(r"\s*,\s*" if "," in text else r"\s+", text) if text else []
    else:
        entries = value if isinstance(value, list) else [value]
    if kinds[-1] is ...:
        kinds = kinds[:1] * len(entries)
    if len(entries) != len(kinds):
        raise ValueError(f"Expected {len(kinds)} numbers parted by commas, not {value!r}.")
    return tuple(map(_number, entries, kinds))
