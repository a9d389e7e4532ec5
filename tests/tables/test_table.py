"""Tables of scenarios, as people save them."""

import csv
import io
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shooting.tables import table as table_module
from shooting.tables.table import read_table
from tests.fixtures import FOLDER

PARAMS = {"beta": 0.21, "gamma": 0.07, "budget": 28.0}
CLEAN = "place,beta,budget\nZürich,0.21,28\nSão Paulo,0.185,1250.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content, params=PARAMS, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, params, **options)

    return read


def values(table):
    return {name: column.tolist() for name, column in table.values.items()}


def assert_is_the_clean_table(table):
    assert values(table) == {"beta": [0.21, 0.185], "budget": [28, 1250.5]}
    assert table.rows == [("Zürich", "0.21", "28"), ("São Paulo", "0.185", "1250.5")]


SAME = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252")},
    **{f"unmarked {name}": CLEAN.encode(name) for name in ("utf-16-le", "utf-16-be")},
    **{f"ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",,\n", "\n\n,,\n")},
    **{f"between {gap!r}": CLEAN.replace(",", gap) for gap in (";", "\t", "|", " , ", ",\xa0")},
    "no last newline": CLEAN.rstrip(),
    "dos ending": CLEAN + "\x1a",
    "decimal commas": EUROPEAN,
    "quoted decimal commas": 'place,beta,budget\nZürich,"0,21",28\nSão Paulo, "0,185" ,"1250,5"\n',
    "grouped by commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "grouped by points": EUROPEAN.replace("1250", "1.250"),
    "grouped by spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Scenarios for 2027\nmade,12\n\n" + CLEAN,
    "title that names parameters": "Sweep of gamma, beta, budget\n" + EUROPEAN,
    "title that is a parameter": "Budget,,\n" + CLEAN,
    "case and padding": CLEAN.replace("beta,budget", " BETA ,Budget\u200b"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "joined files": CLEAN.replace("São", "\ufeffplace,beta,budget\nSão"),
    "comment": CLEAN + "# checked\n",
}


@pytest.mark.parametrize("name", SAME)
def test_every_way_of_saving_gives_the_same_table(read, name):
    assert_is_the_clean_table(read(SAME[name]))


@pytest.mark.parametrize("name", ["table-cp1252.csv", "table-utf16.txt"])
def test_the_stored_tables(name):
    assert_is_the_clean_table(read_table(FOLDER / name, PARAMS))


@pytest.mark.parametrize(
    ("text", "page"),
    [
        ("Côte d’Azur – £5m ¿m³?", "cp1252"),
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("大阪のシナリオ", "cp932"),
    ],
)
def test_a_guessed_code_page_is_announced(read, text, page):
    table = read(f"place,beta\n{text},0.2\n".encode(page))
    assert table.rows[0][0] == text and page in table.notes[0] and "--encoding" in table.notes[0]


def test_a_named_code_page_is_used(read):
    table = read("place,beta\nPlzeň,0.2\n".encode("cp1250"), encoding="cp1250")
    assert (table.rows[0][0], table.notes) == ("Plzeň", [])
    with pytest.raises(ValueError, match="name an encoding"):
        read(CLEAN, encoding="martian")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("beta\n0,21\n0,3\n", [0.21, 0.3]),
        ("beta\n1.125\n", [1.125]),
        ("# beta,x\n2.1E-01,a\n", [0.21]),
        ("beta;x\n1,250;a\n0,5;b\n", [1.25, 0.5]),
        ("beta;budget\n1.250;0.5\n", [1.25]),
        ("beta;x\n1.250;a\n2.500,5;b\n", [1250, 2500.5]),
        ("beta;x\n0,5;a\n0.25;b\n", [0.5, 0.25]),
        ("beta\n−.5\n+3.\n'7\n", [-0.5, 3, 7]),
    ],
)
def test_numbers(read, content, expected):
    assert values(read(content))["beta"] == expected


@pytest.mark.parametrize(
    "content", ["budget;x\n1,250;a\n", 'budget,beta\n"1,250",0.2\n', "budget;beta\n1,250;0.2\n"]
)
def test_an_ambiguous_number_is_asked_about(read, content):
    with pytest.raises(ValueError, match=r"row 2, column 1 \(budget\): '1,250' is ambiguous.*--decimal"):
        read(content)
    assert values(read(content, decimal="."))["budget"] == [1250]
    assert values(read(content.replace("0.2", "2"), decimal=","))["budget"] == [1.25]


@pytest.mark.parametrize(
    "cell", ["", "n/a", "nan", "inf", "1e999", "21%", "2 days", "1_0", "10²", "#N/A", "1.2.3"]
)
def test_a_bad_cell_is_placed(read, cell):
    with pytest.raises(ValueError, match=r"table\.csv, row 5, column 2 \(Beta\)"):
        read(f'Title\nx,Beta\n"two\nlines",0.2\n\nb,{cell}\n')


@pytest.mark.parametrize(
    "heading", ["betta", "bta", "btea", "β", "Béta", "beta (1/day)", "beta_value", "be ta"]
)
def test_a_near_miss_is_never_carried_as_text(read, heading):
    with pytest.raises(ValueError, match=rf"row 1, column 2 \({re.escape(heading)}\).*'beta'"):
        read(f"budget,{heading}\n28,0.2\n")


def test_other_names_are_not_near_misses(read):
    table = read("beta,meta,delta,date,budget owner,beta_old\n0.2,a,1,2027-01-01,b,0.1\n")
    assert values(table) == {"beta": [0.2]}
    assert values(read("k1,k3\n1,2\n", {"k1": 0.0, "k2": 0.0})) == {"k1": [1]}


def test_letter_case_decides_only_between_twins(read):
    twins = {"Km": 0.0, "km": 0.0}
    assert values(read("km,Km\n1,2\n", twins)) == {"km": [1], "Km": [2]}
    with pytest.raises(ValueError, match="ambiguous between Km and km"):
        read("KM\n1\n", twins)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("beta,budget\n", "row 1: there is nothing below"),
        ("0.2,28\n", "no column is named after a parameter"),
        ("Title\nbetta,budgte\n0.2,28\n", r"row 2, column 1 \(betta\)"),
        ("beta,Beta\n1,2\n", "row 1, column 2.*also sets beta"),
        ("beta,status\n1,draft\n", "row 1, column 2.*results add"),
        ("beta,budget\n0,21,28\n", "row 2, column 3.*decimals with a point"),
        ("beta,budget,\n0,21,28\n", "row 2, column 3"),
        ("beta,budget\n0.21\n", "row 2, column 2.*empty"),
        ("beta,budget\nlow,high\nbeta,budget\n1,2\n", "row 2, column 1"),
        ('beta,x\n1,"open\n2,b\n', "row 2: a quote"),
        ('x,beta\n"a,1\n"b,2\n', "row 2: a quote"),
        ("beta;x,budget\n1;2,3\n", "ambiguous whether"),
        ("x,beta\na,1\nb,2\nTotal,3\n", "row 4: this is the total"),
        (CLEAN.encode() + b"\xff,1,2\n", "not valid utf-8 at line 4"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (b"PK\3\4workbook", "save it as CSV"),
        (b"\x89PNG\0\0\0\rIHDR", "not a text file"),
    ],
)
def test_a_faulty_table_gets_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_array_parameter_is_refused(read):
    with pytest.raises(ValueError, match="is an array"):
        read("weights\n1\n", {"weights": np.ones(2)})


@pytest.mark.parametrize(("limit", "value"), [("MAX_BYTES", 20), ("MAX_ROWS", 1), ("MAX_COLUMNS", 2)])
def test_the_limits(read, monkeypatch, limit, value):
    monkeypatch.setattr(table_module, limit, value)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)


def test_text_stays_text(read):
    table = read("=x,beta\n=1+1,-1\n@sum,1\n+44,1\n-a,1\n-5,1\n007,1\n")
    assert table.header == ("'=x", "beta") and table.rows[0][1] == "-1"
    assert [row[0] for row in table.rows] == ["'=1+1", "'@sum", "'+44", "'-a", "-5", "007"]


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(
    st.lists(st.tuples(st.text('aé ,;\t\n"|1.', max_size=8), st.floats(-1e30, 1e30)), min_size=1, max_size=5),
    st.sampled_from(",;\t"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_what_a_csv_writer_wrote_comes_back(read, rows, delimiter, mark, encoding):
    rows = [*rows, ("evidence", 0.5)]
    text = io.StringIO()
    cells = [(label, repr(number).replace(".", mark)) for label, number in rows]
    csv.writer(text, delimiter=delimiter).writerows([("label", "beta"), *cells])
    table = read(text.getvalue().encode(encoding))
    assert [row[0] for row in table.rows] == [label.strip() for label, _ in rows]
    assert values(table) == {"beta": [number for _, number in rows]}
