"""Tables as people and spreadsheets write them: the clean file's numbers, or a named cause."""

from mpi4py import MPI

import numpy as np
import pytest

import fe_opt as fo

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
        (CLEAN + "C,1_0,3", "line 4 holds '1_0'"),
        (CLEAN + "C,1e999,3", "line 4 holds '1e999'.*too large"),
        (CLEAN + '"a\nb",1,2\nC,?,3', "line 6 holds '\\?'"),
        (CLEAN + '"C,1,2\nD,3,4', "line 4 has faulty quotes"),
        (CLEAN + "#7,1,2", "line 4 may be a comment or a row"),
        (CLEAN + "Total,2.625,-1499.999", "line 4 seems to hold the total"),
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
