"""CSV and TOML files as people save them."""

import csv
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from commandline import STEADY
from hypothesis import given, settings
from hypothesis import strategies as st

from oed.errors import InputError
from oed.study.read.problem_file import read_settings
from oed.study.read.settings import Settings
from oed.study.read.sites import read_sheet, read_sites
from oed.tables.delimited import table_text

CLEAN = "name,x,y,noise_std\nSüd,0.25,1.5,0.1\nb 2,-3,1250.5,0.002\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def sites(content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sites.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sites(Settings(path, {"sensors": {"file": path.name}}), "sensors")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n,,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("name,x,y,noise_std", "Name,X (m),Y [m],Noise Std"),
        CLEAN.replace("1250.5", '"1,250.5"').replace("-3", "\u22123"),
        CLEAN.replace("name", "# name"),
        GERMAN,
        GERMAN.replace("1250,5", "1.250,5"),
        GERMAN.replace("1250,5", "1\u00a0250,5"),
        "sep=;\n" + GERMAN,
        "Sites in x, y and more\n\n" + CLEAN + "# checked, twice\n",
        "Messstellen für 2024\n".encode("cp1252") + CLEAN.encode(),
    ],
)
def test_variants_read_as_the_clean_file(content):
    found = sites(content)
    assert found.names == ["Süd", "b 2"]
    assert found.points.tolist() == [[0.25, 1.5], [-3, 1250.5]]
    assert found.noise_std.tolist() == [0.1, 0.002]


@pytest.mark.parametrize(
    "content", ["0.5,1\n2,3", "0,5;1\n2;3", "Title\n0.5 1\n2  3", "a,.5,1\nb,2,3"]
)
def test_coordinates_need_no_header(content):
    assert sites(content).on_mesh(2, ()).tolist() == [[0.5, 1], [2, 3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "line 2.*encoding.*UTF-8"),
        ("x;y\n1,250;2\n", "line 2, column x.*ambiguous"),
        ("x;y\n1.250;2\n", "ambiguous"),
        ("x,y\n0,5,0,25\n", "line 2 has 4 cells.*decimal commas"),
        ("x,y\n1,2\nnan,2\n", "line 3, column x.*finite"),
        ("x,y\n1,1e999\n", "line 2, column y.*finite"),
        ("x,y\n1_0,2\n", "line 2"),
        ("x,y\n1,\n3,4", "line 2, column y: an empty cell"),
        ("x,y,noise_std\n1,2,-1\n", "line 2: noise_std"),
        ("x,y,cost\n1,2,3\n1,3,\n", "line 3: the cost is missing"),
        ("x,y,noise_sdt\n1,2,3\n", "did you mean 'noise_std'"),
        ("x,y,x\n1,2,3\n", "twice"),
        ("name,x,y\na,1,2\na,3,4\n", "line 3.*already on line 2"),
        ('name,x,y\n"a,1,2\nb,3,4\n', "line 2.*quotation"),
        ("east,north\n1,2\n", "no header has the column x"),
        ("1,0.5,0.5\n2,0.1,0.1\n", "no header, and 3 columns"),
        ("x,y,z\n1,2,3\n", "z = 3, but the mesh is in 2D"),
        ("x\n1\n", "need y"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04\x14\0\x06" + bytes(range(256)), "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(content, message):
    with pytest.raises(InputError, match=message):
        sites(content).on_mesh(2, ())


NAMES = st.text(st.sampled_from("=+-@'\",;\t|#ab é中 1."), min_size=1, max_size=6).map(str.strip)
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([1.234, 250.125])


@given(st.dictionaries(NAMES.filter(bool), st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=5))
def test_a_written_table_reads_back_and_holds_no_formula(rows):
    text = table_text(["name", "x", "y"], [(name, *point) for name, point in rows.items()])
    found = sites(text)
    assert found.names == list(rows)
    assert found.points.tolist() == [list(point) for point in rows.values()]
    assert not any(row[0][0] in "=+-@" for row in csv.reader(text.splitlines()))


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*'xy,,;;\t\n\n"#.-e 0123', "name", "cost", "x,y\n", "\0", "é"])))
def test_any_text_gives_points_or_a_message(pieces):
    with suppress(InputError):
        found = sites("".join(pieces))
        assert np.isfinite(found.points).all()
        assert len(set(found.names)) == len(found.points) > 0


def test_readings_may_have_gaps_but_not_stray_times(tmp_path):
    (path := tmp_path / "readings.csv").write_text("name,time,value\na,0.1,2\nb,,\nc,0.25,3\n")
    assert read_sheet(path, 0.05).values.tolist() == [2, 3]
    with pytest.raises(InputError, match=r"line 4.*whole number of steps"):
        read_sheet(path, 0.1)


@pytest.mark.parametrize(
    "content",
    [
        STEADY.encode("utf-8-sig"),
        STEADY.replace("\n", "\r\n").encode("utf-16"),
        ("# für alle" + STEADY).encode("cp1252"),
        STEADY.replace("[mesh]", "[Mesh]").replace("budget", "\u00a0 BUDGET").encode(),
        STEADY.replace("bilaplacian", "BiLaplacian").encode(),
    ],
)
def test_variants_of_a_problem_file(content, tmp_path):
    (tmp_path / "clean.toml").write_text(STEADY)
    (tmp_path / "saved.toml").write_bytes(content)
    assert read_settings(tmp_path / "saved").tables == read_settings(tmp_path / "clean").tables


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"bilaplacian"', "\u201cbilaplacian\u201d", "line 10.*straight quotes"),
        ("k = 0.1", "k = 0,1", "decimal point"),
        ("k = 0.1", "k = " + "[" * 5000, "nested too deeply"),
        ("k = 0.1", "k = " + "9" * 400, "hundreds of digits"),
        ("k = 0.1", "k = nan", "coefficients.k must be a finite"),
        ("[mesh]", "budget = 1\n[mesh]", r"belongs in \[design\]"),
    ],
)
def test_mistakes_in_a_problem_file(old, new, message, tmp_path):
    (tmp_path / "p.toml").write_text(STEADY.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_settings(tmp_path / "p.toml")
