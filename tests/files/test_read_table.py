"""Tables as people and spreadsheets write them: the clean file's numbers, or a named cause."""

import datetime
import random
import re
import tracemalloc
import zipfile

from mpi4py import MPI

import numpy as np
import openpyxl
import pytest

import fe_opt as fo
from fe_opt.files.tables import parse
from fe_opt.parallel import on_root

CLEAN = "site,x,head loss\nMüller,0.125,-1500\nB,2.5,0.001\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(shared_path):
    def read(content, columns=("x", "head loss")):
        path = shared_path / "wells.csv"
        if MPI.COMM_WORLD.rank == 0:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return {name: values.tolist() for name, values in fo.read_table(path, columns).items()}

    return read


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")},
    **{name: CLEAN.encode(name) for name in ("utf-32", "cp1252", "cp850", "mac-roman")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": GERMAN,
    "quoted decimal commas": 'x,head loss\n"0,125",-1500\n"2,5","0,001"',
    "excel hint": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "  x   head_loss\n  0.125   -1500\n  2.5\t0.001  \n",
    "padded": CLEAN.replace(",", " ,  "),
    "header spelling": CLEAN.replace("x,head loss", " X ,Head_Loss"),
    "column order": "head loss,x\n-1500,0.125\n0.001,2.5",
    "title": "Survey 3, May\n\n" + CLEAN,
    "title that names the columns": "x and head-loss by site\n" + CLEAN,
    "comments": "# x, head loss\n" + CLEAN.replace("B,", '# a 5" pipe\n#\nB,'),
    "header in a comment": "# made today\n# x head_loss\n0.125 -1500\n#1 2\n2.5 0.001",
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index column": CLEAN.replace("site", ""),
    "note of two lines": CLEAN.replace("Müller", '"by the\nmill, ""old"""'),
    "comsol": "% Model,a.mph\n% Description,x\n% x,head loss (m)\n0.125,-1500\n2.5,1E-3",
    "comsol saved again": '"% x","head loss (m)"\n0.125,-1500\n2.5,0.001',
    "a rule": "x head_loss\n--- ---\n0.125 -1500\n2.5 0.001",
    "comsol text": "% Nodes:  2\n% x     Head loss (kg/(m*s)) @ t=0\n0.125   -1500\n2.5     0.001",
    "units in the header": CLEAN.replace("x,head loss", "X [m],head loss(Pa)"),
    "units between spaces": "x [m] head_loss (N m)\n0.125 -1500\n2.5 0.001",
    "a setting with a unit": "x (m),3,head loss (m),4\ngain,5\n" + CLEAN,
    "row of units": CLEAN.replace("Müller", "unit,mm,kg/(m·s²)\nMüller"),
    "row of units in brackets": "x head_loss\n[furlong] -\n0.125 -1500\n2.5 0.001",
    "units of a logger": "x,head loss\nm,Deg C\n0.125,-1500\n2.5,0.001",
    "remark below the header": "# x head_loss\n# head_loss versus x\n0.125 -1500\n2.5 0.001",
    "remark of equal width": "# x head_loss n\n# head_loss versus x\n0.125 -1500 1\n2.5 0.001 2",
    "the same header again": "% x head_loss\n0.125 -1500\n\n% run 2\n% x head_loss\n2.5 0.001",
    "other number forms": "x,head loss\n.125,−1.5D3\n+25e-1,1.0d-3",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_numbers(read, spelling):
    assert read(SPELLINGS[spelling]) == {"x": [0.125, 2.5], "head loss": [-1500, 0.001]}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        (b"PK\x03\x04\x14\0", "spreadsheet.*save it as CSV"),
        ("x,head loss\n\n", "no rows below the header on line 1"),
        ("1,2\n3,4", "no header has the column 'x' or 'head loss'; line 1 reads '1,2'"),
        ("Wells\nx;head\n1;2", "no header has the column 'head loss'; line 2 reads 'x;head'"),
        ("x,x,head loss\n1,2,3", "line 1 has several columns named 'x'"),
        (CLEAN + "\nC,,3", "line 5 has an empty cell in the column 'x'"),
        (CLEAN + "C,1, ", "line 4 has an empty cell in the column 'head loss'"),
        (CLEAN + "C,,", "line 4 has an empty cell"),
        (CLEAN.replace(",", "\t") + "C\t\t3", "line 4 has an empty cell"),
        (CLEAN + "C,1", "line 4 has 2 cells, but the header on line 1 has 3"),
        (CLEAN + "C,1,5,3", "line 4 has 4 cells.*decimal commas need quotes"),
        (CLEAN + "C,NaN,3", "line 4 holds 'NaN' in the column 'x', which is not a number"),
        (GERMAN + "C;1.234,5;3", "line 4 holds '1.234,5'.*drop the thousands separators"),
        (GERMAN + "C;1 234;3", "line 4 holds '1 234'.*drop the thousands separators"),
        (CLEAN + "C,1_0,3", "line 4 holds '1_0'"),
        (CLEAN + "C,1e999,3", "line 4 holds '1e999'.*too large"),
        (CLEAN + '"a\nb",1,2\nC,?,3', "line 6 holds '\\?'"),
        (CLEAN + '"C,1,2\nD,3,4', "line 4 has faulty quotes"),
        (CLEAN + "#7,1,2", "line 4 may be a comment or a row"),
        (CLEAN + "Total,2.625,-1499.999", "line 4 seems to hold the total"),
        (CLEAN + "%C,1,2", "line 4 may be a comment or a row"),
        (CLEAN + "Average,1.3,-750\nMin,0.125,-1500\nMax,2.5,0.001", "line 4 .* the average"),
        (CLEAN + "Max.,2.5,7", "line 4 seems to hold the max"),
        (CLEAN + "Std. Dev.,1.68,1061", "line 4 seems to hold the std"),
        (CLEAN + ",2.625,-1499.999", "line 4 seems to hold the sum or mean"),
        (CLEAN + "A Total,2.625,-1500\nC,1,1\nD,2,2", "line 4 seems to hold the a total"),
        ("x,head loss,note\n2,3,Mittelwert\n1,2,\n3,4,", "line 2 seems to hold the mittelwert"),
        (CLEAN + "Total (both),0,-1500", "line 4 seems to hold the total"),
        (CLEAN + CLEAN, "line 4 seems to be a second header"),
        ("# x head_loss\n1 2\n# head_loss x\n3 4", "line 3 seems to be a second header"),
        ("# x head_loss\n1 2\n# x speed\n3 4", "line 3 seems to be a second header"),
        ("% x (m),head loss\n1,2\n% x (mm),head loss\n3,4", "line 3 .* second header"),
        ("# x head_loss\n# head_loss x\n1 2\n3 4", "either line 1 or line 2"),
        ("x (m),x (ft),head loss\n1,2,3", r"several columns named 'x': 'x \(m\)'"),
        ("x,head loss\nN/A,N/A\n1,2", "line 2 holds 'N/A'"),
        ("site,x,head loss\nA,-,-\nB,1,2", "line 2 holds '-'"),
        ("t\tx\thead loss\n0,5\t1\t1.250\n0,6\t2\t980", "'1.250'.*but line 2 holds '0,5'"),
        ("t x head_loss\n1.250.000 1 1.250\n7 2 980", "'1.250'.*but line 2 holds '1.250.000'"),
        ("t;x;head loss\n0.5;1;1,250\n0.6;2;980", "'1,250'.*but line 2 holds '0.5'"),
        ("x,head loss\n#N/A,1\n2,3", "line 2 holds '#N/A'"),
        ("x,head loss\n#DIV/0!,1\n2,3", "line 2 holds '#DIV/0!'"),
        (GERMAN + "C;1.500;3", "line 2 holds '0,125'.*line 4 holds '1.500'.*one decimal mark"),
        ("x;head loss\n1;1.500\n2;12", "line 2 holds '1.500'.*decimals or thousands"),
        ("x\thead loss\n1\t1,500\n2\t12", "line 2 holds '1,500'.*decimals or thousands"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line_and_cause(read, content, cause):
    with pytest.raises(fo.InputError, match=f"wells.csv: .*{cause}"):
        read(content)


def test_a_blank_line_in_a_single_column_is_an_empty_cell(read):
    assert read("x\n1,5\n# dry\n2\n\n", ["x"]) == {"x": [1.5, 2]}
    with pytest.raises(fo.InputError, match="line 3 has an empty cell"):
        read("x\n1\n\n2\n", ["x"])


def test_names_that_differ_only_in_case_or_need_a_code_page(read):
    assert read("t,T,Höhe\n1,2,3".encode("cp1252"), ["T", "t", "höhe"]) == {
        "T": [2],
        "t": [1],
        "höhe": [3],
    }
    with pytest.raises(fo.InputError, match="one column for both 'T' and 't'"):
        read("t,x\n1,2", ["T", "t"])


def test_a_long_table_is_read_to_the_last_bit(read):
    values = np.random.default_rng(0).normal(size=(100_000, 2)) * [1e-20, 1e5]
    text = "x;head loss\n" + "\n".join(f"{a!r};{b!r}" for a, b in values.tolist())
    assert list(read(text.replace(".", ",")).values()) == values.T.tolist()


def test_a_missing_file_and_faulty_columns(shared_path):
    with pytest.raises(fo.InputError, match=r"absent\.csv: no such file"):
        fo.read_table(shared_path / "absent.csv", ["x"])
    for columns in ("xy", [], [1], [" "]):
        with pytest.raises(fo.ProblemError, match="list of names"):
            fo.read_table(shared_path / "absent.csv", columns)


def test_labels_that_only_sound_like_summaries(read):
    rows = "N,s,1,5\nMean Creek,min,4,2\nS,min,2,9\nMax,h,3,1\n"
    assert read("who,unit,x,y\n" + rows, ["x", "y"]) == {"x": [1, 4, 2, 3], "y": [5, 2, 9, 1]}
    assert read("kind,x\nmean,1\nmean,2", ["x"]) == {"x": [1, 2]}


def test_the_exact_spelling_wins_even_with_a_unit(read):
    found = read("% RH,t,T (K),T0\n1,2,3,4\n5,6,7,8", ["T", "t", "% RH"])
    assert found == {"T": [3, 7], "t": [2, 6], "% RH": [1, 5]}


@pytest.mark.serial
def test_the_shortcut_for_plain_numbers_changes_no_answer(read, monkeypatch):
    def outcomes():
        generator = random.Random(0)
        for _ in range(300):
            separator, width = generator.choice("\t;, |"), generator.randint(1, 3)
            cells = generator.choice([["1.250", "980"], ["1,250", "0,5"], ["0.5", "-2D3", "7"]])
            cells = cells * 15 + ["", "1e999", "0,5", "1.250", "1 2", "1e", "m", "#", "1,2,3"]
            rows = [generator.choices(cells, k=width) for _ in range(4)]
            try:
                yield read("\n".join(map(separator.join, ["xyz"[:width], *rows])), ["x"])
            except fo.InputError as error:
                yield str(error)

    with_shortcut = list(outcomes())
    monkeypatch.setattr(parse, "_read_if_plain", lambda *_: None)
    assert with_shortcut == list(outcomes())
    assert 50 < sum(isinstance(each, dict) for each in with_shortcut) < 250


@pytest.mark.serial
@pytest.mark.parametrize(("separator", "mark"), [" .", ";,"])
def test_plain_numbers_take_little_more_memory_than_they_fill(tmp_path, separator, mark):
    block = f"0{mark}0625{separator}-1{mark}5e300\r\n" * 1000
    (tmp_path / "a.txt").write_text(f"x{separator}T [K]\r\nm{separator}K\r\n" + block * 100)
    tracemalloc.start()
    try:
        found, peak = (
            fo.read_table(tmp_path / "a.txt", ["x", "T"]),
            tracemalloc.get_traced_memory()[1],
        )
    finally:
        tracemalloc.stop()
    assert (found["x"].sum(), found["T"][-1]) == (6250, -1.5e300)
    assert peak < 3 * 16 * 100_000


def workbook(folder, **sheets):
    def write():
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(folder / "a.xlsx")

    on_root(MPI.COMM_WORLD, write)
    return folder / "a.xlsx"


def test_a_workbook_and_the_choice_of_its_sheet(shared_path):
    may = [["Survey"], [], [None, "site", "x\n(m)", "T"], [None, None, "m", "°C"]]
    may += [[None, "#7", 1.125, 1e-300, None, "a note"], [], [None, 'a "b"', " 2.5 ", 0.1 + 0.7]]
    path = workbook(shared_path, notes=[["nothing"]], May=may, June=[["x"], [4]])
    found = fo.read_table(path, ["x", "T"])
    assert [each.tolist() for each in found.values()] == [[1.125, 2.5], [1e-300, 0.1 + 0.7]]
    assert [fo.read_table(path, ["x"], sheet=each)["x"][0] for each in ("June", 1)] == [4, 1.125]
    for columns, sheet, cause in [
        (["x"], None, "each of the sheets 'May', 'June' has all the columns"),
        (["y"], None, "none of the sheets"),
        (["x"], "july", "Unknown sheet 'july'.*Available: 'notes', 'May', 'June'.$"),
        (["T"], "June", "on the sheet 'June', no header has the column 'T'"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.read_table(path, columns, sheet=sheet)
    on_root(MPI.COMM_WORLD, lambda: path.write_bytes(path.read_bytes()[:3000]))
    with pytest.raises(fo.InputError, match="truncated"):
        fo.read_table(path, ["x"])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("last", "cause"),
    [
        (["C"], "row 4 has an empty cell"),
        ([None, "=B3*2"], "row 4 holds '=B3.2'.*never computed"),
        (["C", datetime.date(2024, 5, 1)], "row 4 holds '2024-05-01"),
        (["C", True], "row 4 holds 'True'"),
        (["C", "#DIV/0!"], "row 4 holds '#DIV/0!'"),
        (["C", "1,250"], "one decimal mark"),
        (["Average", 2], "row 4 seems to hold the average"),
    ],
)
def test_a_faulty_sheet_is_refused_with_its_row(tmp_path, last, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.read_table(workbook(tmp_path, a=[["site", "x"], ["A", 1.5], ["B", 2.5], last]), ["x"])


@pytest.mark.serial
@pytest.mark.parametrize(
    ("formula", "saved", "is_read"),
    [("=A3*2", 5, True), ("=A3*2", 0, False), ("=SUM(A2:A3)", 4, False)],
)
def test_the_saved_value_of_a_formula(tmp_path, formula, saved, is_read):
    path = workbook(tmp_path, a=[["x"], [1.5], [2.5], [formula]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % saved, old.read(name)))
    if is_read:
        assert fo.read_table(tmp_path / "b.xlsx", ["x"])["x"].tolist() == [1.5, 2.5, 5]
    else:
        with pytest.raises(fo.InputError, match=r"row 4 holds .* a formula"):
            fo.read_table(tmp_path / "b.xlsx", ["x"])


def test_sheet_needs_a_workbook_and_a_name(shared_path, read):
    read(CLEAN)
    with pytest.raises(fo.InputError, match="has no sheets"):
        fo.read_table(shared_path / "wells.csv", ["x"], sheet="May")
    with pytest.raises(fo.ProblemError, match="name or a place"):
        fo.read_table(shared_path / "wells.csv", ["x"], sheet=["May"])
