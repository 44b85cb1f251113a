"""What is public is kept for ever, so nothing may become so, or cease to be, by accident."""

import inspect
import re
from pathlib import Path

import pytest
from public_api import RETURNED, definitions, listing

pytestmark = pytest.mark.serial

HERE = Path(__file__).parent


def test_the_public_api_is_the_pinned_one():
    assert list(listing()) == (HERE / "public_api.txt").read_text("utf-8").splitlines()


def test_every_public_name_is_in_the_manual_and_has_a_docstring():
    page = (HERE.parents[1] / "docs/api.md").read_text("utf-8")
    for name, each in definitions():
        short = name.rpartition(".")[2]
        assert f"`{short}`" in page or f"`{short}(" in page, name
        assert inspect.getdoc(each), name


def test_no_public_signature_says_any():
    def annotated(each):
        members = vars(each).items() if inspect.isclass(each) else [("", each)]
        for name, member in members:
            # Only `__getattr__` cannot know what it returns.
            if not re.fullmatch(r"_[a-z].*|__getattr__", name):
                yield from getattr(getattr(member, "fget", member), "__annotations__", {}).items()

    public = [*(each for _, each in definitions()), *RETURNED]
    found = [(each.__name__, *pair) for each in public for pair in annotated(each)]
    assert len(found) > 500
    assert [entry for entry in found if re.search(r"\bAny\b", str(entry[2]))] == []
