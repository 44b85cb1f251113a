"""The report of a run."""

import base64
from html.parser import HTMLParser

import pytest
from command_helpers import call, write_parabola

NASTY = '<script>alert(1)</script>"><img src=x onerror=alert(2)> & $x$'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.rows, self.text, self.in_cell = [], [], "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data

    def row(self, first):
        return next(row[1:] for row in self.rows if row[0] == first)


def test_it_holds_the_whole_run_and_names_stay_text(capfd, shared_path):
    file = write_parabola(
        shared_path,
        f"u.name = name = {NASTY!r}",
        "extra['quantities'][name] = q",
        "extra['references'] = {'area': fo.Reference(0.5, rtol=1e-6, source=name),",
        "    name: fo.Reference(below=2)}",
    )
    assert call(capfd, "run", file, "--out", shared_path / "out")[0] == 0
    page = Page(shared_path / "out/report.html")
    value, *comparison = page.row("area")
    assert float(value) == pytest.approx(0.5)
    assert comparison == ["meets", "0.5 (rtol 1e-06)", NASTY]
    assert page.row(NASTY)[1:3] == ["MISSES", "below 2"]
    assert f"Misses its reference: {NASTY}" in page.text
    assert page.row("target") == ["6"]
    assert page.row("dolfinx")[0].startswith("0.")
    assert int(page.row("linear solves")[-1]) > 0
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert [image["alt"] for image in images] == ["convergence", NASTY]
    embedded = base64.b64decode(images[0]["src"].removeprefix("data:image/png;base64,"))
    assert embedded == (shared_path / "out/convergence.png").read_bytes()
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}


def test_a_failed_run_says_why(capfd, shared_path):
    file = write_parabola(shared_path, "F += ufl.ln(u - 1) * v * ufl.dx")
    status, _, error = call(capfd, "run", file, "--out", shared_path / "out")
    text = Page(shared_path / "out/report.html").text
    assert status == 1
    assert "Did not converge" in text
    assert error.strip()[-40:] in text
