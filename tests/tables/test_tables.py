"""CSV and TOML files as people save them."""

import csv
import io
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from commandline import STEADY
from hypothesis import given, settings
from hypothesis import strategies as st

from oed.errors import InputError
from oed.study.read import tables
from oed.study.read.problem_file import read_settings, read_tables
from oed.study.read.settings import Settings
from oed.study.read.sites import read_choice, read_sites
from oed.tables.delimited import table_text

CLEAN = "name,x,y,noise_std\nSüd,0.25,1.5,0.1\nb 2,-3,1250.5,0.002\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def sites(content, place="sensors", mesh=None, model=None, **keys):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sites.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        keys = {key: tables.KEYS[key](key, value) for key, value in keys.items()}
        problem = Settings(path, {"mesh": mesh or {}, "model": model or {}})
        return read_sites(problem, {"file": path.name, **keys}, place)


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


ROWS = [["name", "x", "y", "noise_std"], ["Süd", 0.25, 1.5, 0.1], ["b 2", -3, 1250.5, 0.002]]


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
        CLEAN.encode("cp1252"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("name,x,y", "Well ID,Easting (m),Northing (m)"),
        CLEAN.replace("name,x,y", "Station,UTM_E,UTM_N"),
        CLEAN.replace("name,x,y", "Messstelle,x_m,y_m"),
        CLEAN.replace("std\n", "std\n,m,m,mg/L\n"),
        CLEAN.replace("std\n", "std\n-,[m],[m],-\n"),
        CLEAN.replace("0.25,1.5", "0.25 m,1.5").replace("-3", "-3 m"),
        CLEAN + "Total,,,0.102\n",
        CLEAN + "TOTAL,-2.75,1252,0.102\n",
        CLEAN + "\nSource: the survey of May\n",
        "Site,North field\nExported,2026-03-01\n\n" + CLEAN,
        workbook(wells=ROWS),
        workbook(notes=[["Read me"]], wells=[["Wells"], [], *ROWS, ["Total", None, "=SUM(C4:C5)"]]),
    ],
    ids=lambda content: "",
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
        (CLEAN.replace("Süd", "Южный").encode("cp1251"), "line 2.*encoding.*sensors.encoding"),
        ("Well,Station,x,y\na,b,1,2\n", "both 'Well' and 'Station'.*sensors.columns.name"),
        ("Brunnen,Kennung,x,y\na,b,1,2\n", "could be the name.*sensors.columns.name"),
        ("name,x,y\na,1,2\n,3,4\n", "line 3.*the name is missing"),
        ("name,x,y\na,tbd,tbd\nb,3,4\n", "line 2, column x"),
        ("Easting (ft),Northing (ft)\n1,2\n", "not in metres.*mesh.unit"),
        ("lon,lat\n15.2,52.1\n", "mesh.crs, such as .EPSG:32633"),
        ("group,x,y,cost\ng,1,2,3\ng,1,3,4\n", "line 3.*'g' has one cost"),
        ("name,group,x,y\ng,,1,2\na,g,1,3\n", "line 3.*'g' is already on line 2"),
        (workbook(old=ROWS, new=ROWS), "'old' and 'new'.*sensors.sheet"),
        (workbook(wells=[*ROWS, ["c", 1, 2, "=D2*2"]]), "line 4.*without its result"),
        (workbook(wells=ROWS)[:900], "workbook cannot be read"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "xls.*not supported"),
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
        ("left,up\n1,2\n", "no header has the column x"),
        ("1,0.5,0.5\n2,0.1,0.1\n", "no header, and 3 columns"),
        ("x,y,z\n1,2,3\n", "z = 3, but the mesh is in 2D"),
        ("x\n1\n", "need y"),
        ("x,y\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\x14\0\x06" + bytes(range(256)), "not a text file"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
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


@pytest.mark.parametrize("header", ["ID", "Well No.", "Nr", "Pegel"])
def test_numbered_wells_keep_their_numbers(header):
    assert sites(f"{header},x\n3,0.1\n1,0.5\n2,0.8\n").names == ["3", "1", "2"]


def test_rows_are_numbered_only_without_names(caplog):
    assert sites("x,comment,depth\n0.1,by the gate,12\n0.5,wet,15\n").names == ["1", "2"]
    assert sites("name,x,y\na,1,2\nb,2,7\nTotal,8,1\n").names == ["a", "b", "Total"]
    assert not caplog.records


def test_keys_settle_what_is_ambiguous():
    assert sites("Well,Station,x\na,b,1\n", columns={"name": "station"}).names == ["b"]
    assert sites("x;y\n1,250;2\n", decimal=",").points.tolist() == [[1.25, 2]]
    assert sites("x;y\n1,250;2\n", decimal=".").points.tolist() == [[1250, 2]]
    assert sites("name,x\nЮжный,1\n".encode("cp1251"), encoding="cp1251").names == ["Южный"]
    assert sites(workbook(old=ROWS[:2], new=ROWS), sheet="New").names == ["Süd", "b 2"]
    assert sites(workbook(a=[["x", "y"], [1.125, "2,5"]])).points.tolist() == [[1.125, 2.5]]


def test_lengths_are_converted_once_the_unit_of_the_mesh_is_known(caplog):
    feet = "x (ft),y (ft)\n100,1000\n"
    assert sites(feet, mesh={"unit": "m"}).points == pytest.approx(np.array([[30.48, 304.8]]))
    assert sites(feet, mesh={"crs": "EPSG:32633"}).points[0, 0] == pytest.approx(30.48)
    assert sites(feet, mesh={"crs": "EPSG:2227"}).points.tolist() == [[100, 1000]]
    assert not caplog.records
    assert sites(feet).points.tolist() == [[100, 1000]]
    assert "mesh.unit" in caplog.text


def test_longitude_and_latitude():
    """On its central meridian, a zone has the easting 500 km and 0.9996 of the arc as northing."""
    zone = {"crs": "EPSG:32633"}
    for table in ("Latitude,Longitude\n45,15\n", "lat;lon\n45°00'00\"N;15° E\n"):
        assert sites(table, mesh=zone).points[0] == pytest.approx([5e5, 0.9996 * 4984944.378])
    with pytest.raises(InputError, match="swapped"):
        sites("lon,lat\n45,15\n", mesh=zone)


def test_an_elevation_is_z_only_in_three_dimensions():
    table = "Easting,Northing,Elevation (m)\n1,2,3\n"
    assert sites(table, mesh={"cells": [2, 2]}).points.tolist() == [[1, 2]]
    assert sites(table, mesh={"cells": [2, 2, 2]}).points.tolist() == [[1, 2, 3]]


DESIGN = """name,instrument,group,x,time,repeats,cost
top,probe,probe:B1,1,,2,5
deep,probe,probe:B1,2,3,2,
sampler:W,sampler,,4,,1,1
"""


def test_groups_times_and_instruments(tmp_path):
    found = sites(DESIGN, "instruments.probe")
    assert (found.names, found.groups) == (["top", "deep"], ["B1", "B1"])
    assert found.costs.tolist() == [5, 5]
    assert found.times == pytest.approx([np.nan, 3], nan_ok=True)
    assert sites(DESIGN, "instruments.sampler").names == ["W"]
    (tmp_path / "design.csv").write_text(DESIGN)
    choice = read_choice(str(tmp_path / "design.csv"))
    assert choice.names == ["probe:B1", "probe:B1", "sampler:W"]
    assert choice.points.tolist() == [[1], [1], [4]]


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
    saved, clean = (read_settings(*read_tables(tmp_path / name)) for name in ("saved", "clean"))
    assert saved.tables == clean.tables


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"bilaplacian"', "\u201cbilaplacian\u201d", "line 10.*straight quotes"),
        ("k = 0.1", "k = 0,1", "decimal point"),
        ("k = 0.1", "k = " + "[" * 5000, "not valid TOML"),
        ("k = 0.1", "k = " + "9" * 400, "hundreds of digits"),
        ("k = 0.1", "k = nan", "coefficients.k must be a finite"),
        ("[mesh]", "budget = 1\n[mesh]", r"belongs in \[design\]"),
    ],
)
def test_mistakes_in_a_problem_file(old, new, message, tmp_path):
    (tmp_path / "p.toml").write_text(STEADY.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_settings(*read_tables(tmp_path / "p.toml"))
