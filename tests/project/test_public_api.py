"""What is public is kept for ever, so nothing may become so, or cease to be, by accident."""

import inspect
from pathlib import Path

import pytest
from public_api import definitions, listing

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
