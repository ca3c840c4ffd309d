"""Readings as field offices keep them."""

import datetime
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oed.candidates import Candidates
from oed.errors import InputError
from oed.study.read import tables
from oed.study.read.readings import read_sheet
from oed.study.read.settings import Settings
from oed.study.read.sites import Sites

WELLS = Candidates.describe(2, 0.1, [[0, 0], [1, 1]], ["North well", "Creek"])
LONG = (
    "name,time,value\nNorth well,{0},0.42\nCreek,{0},{gap}\nNorth well,{1},0.81\nCreek,{1},0.83\n"
)
CLEAN = LONG.format(0.5, 13, gap="")
EXPECTED = [("North well", 0.5, 0.42), ("North well", 13, 0.81), ("Creek", 13, 0.83)]
MARCH = {"start": datetime.date(2026, 3, 1), "time_unit": "d"}


def read(content, model=MARCH, step=0.5, candidates=WELLS, sites=None, **keys):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "readings.csv"
        content(path) if callable(content) else path.write_text(content)
        problem = {
            "model": {key: tables.MODEL_KEYS[key](key, value) for key, value in model.items()},
            "readings": keys,
            "instruments": {kind.name: {} for kind in candidates.joined},
        }
        return read_sheet(path, step, Settings(path, problem), sites).readings(candidates)


def triples(readings):
    return list(zip(readings.sensors, readings.times, readings.values, strict=True))


def dated_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "North well", "Creek"])
    book.active.append([datetime.datetime(2026, 3, 1, 12), 0.42, "#N/A"])
    book.active.append([datetime.date(2026, 3, 14), 0.81, 0.83])
    book.save(path)


@pytest.mark.parametrize(
    "content",
    [
        *(LONG.format(0.5, 13, gap=gap) for gap in ("NA", "n/a", "NaN", "#N/A", "-", "-9999")),
        *(LONG.format(0.5, 13, gap=gap) for gap in ("-999.25", "-9999.0", "9999", "1e30", "-99")),
        CLEAN.replace("name,time,value", "Station,Elapsed time (days),Head (m)"),
        CLEAN + "Total,,2.06\n",
        LONG.format(720, 18720, gap="").replace("time", "time (min)"),
        LONG.format(12, 312, gap="").replace("time", "time_h"),
        LONG.format(12, 312, gap="").replace("value\n", "value\n,hours,m\n"),
        LONG.format("12 h", "312 h", gap=""),
        LONG.format("12:00", "312:00:00", gap=""),
        LONG.format("2026-03-01T12:00:00", "2026-03-14", gap=""),
        LONG.format("2026/03/01 12:00Z", "2026/03/14 00:00Z", gap=""),
        LONG.format("01/03/2026 12:00", "14/03/2026 00:00", gap=""),
        LONG.format("3/1/26 12:00 PM", "3/14/26 12:00 AM", gap=""),
        LONG.format("1.3.2026 12:00", "13.3.2026 24:00", gap=""),
        LONG.format("01-Mar-2026 12:00", '"March 14, 2026"', gap=""),
        LONG.format("20260301T120000", "20260314", gap="").replace("time", "timestamp"),
        LONG.format(46082.5, 46095, gap="").replace("time", "date"),
        LONG.format("2026-03-01,12:00", "2026-03-14,00:00", gap="").replace("time", "Date,Time"),
        "time,North well,Creek\n0.5,0.42,\n13,0.81,0.83\n",
        "Logger 7\nTime;North well (m);Creek (m);Remarks\n0,5;0,42;-9999;rain\n13;0,81;0,83\n",
        "TIME , NORTH WELL , CREEK\n0.5, 0.42,\n13, 0.81, 0.83\n",
        dated_workbook,
    ],
)
def test_variants_read_as_the_clean_file(content, caplog):
    assert triples(read(content)) == EXPECTED
    assert not caplog.records


def test_a_column_for_each_time_or_instrument():
    assert triples(read("Well,0.5,13\nNorth well,0.42,0.81\nCreek,,0.83\n")) == EXPECTED
    both = Candidates.join({"head": WELLS, "salt": WELLS})
    found = read("Well,Head (m),Salt\nCreek,1,2\n", step=None, candidates=both)
    assert (found.sensors, found.values.tolist()) == (["head:Creek", "salt:Creek"], [1, 2])
    with pytest.raises(InputError, match="head:Creek or salt:Creek"):
        read("name,value\nCreek,1\n", step=None, candidates=both)
    assert read("Title\nCreek,North well\n1,2\n", step=None).sensors == ["Creek", "North well"]


def test_a_reading_may_name_a_row_of_a_borehole_or_of_a_route():
    none, groups = np.full(4, np.nan), ["Creek", "Creek", "North well", "North well"]
    times = np.array([np.nan, np.nan, 1, 2])
    sites = Sites("", np.zeros((4, 2)), ["top", "deep", "a", "b"], none, none, True, groups, times)
    found = read("name,time,value\ndeep,1,5\nb,2,6\nNorth well,1,7\n", sites={"": sites})
    assert found.sensors == ["Creek", "North well", "North well"]
    assert list(found.channels) == ["deep", "", ""]


def test_the_candidates_names_show_what_a_column_is():
    names, none = ["East", "Well"], np.full(2, np.nan)
    wells = Candidates.describe(2, 0.1, names=names)
    known = {"candidates": wells, "sites": {"": Sites("", np.zeros((2, 0)), names, none, none)}}
    for table in ("time,East,Well\n1,5,6\n", "Messstelle,time,Pegel\nEast,1,5\nWell,1,6\n"):
        assert triples(read(table, **known)) == [("East", 1, 5), ("Well", 1, 6)]


def test_probes_experiments_and_components_make_the_channel():
    found = read("name,probe,experiment,component,value\nCreek,deep,,y,1\n", step=None)
    assert list(found.channels) == ["deep/1"]


@pytest.mark.parametrize(
    ("content", "model", "message"),
    [
        (
            LONG.format("01/03/2026", "02/03/2026", gap=1),
            MARCH,
            "line 2.*ambiguous.*readings.dates",
        ),
        (LONG.format("13/03/2026", "03/14/2026", gap=1), MARCH, "no date like|ambiguous"),
        (LONG.format("2026-03-01", "2026-02-30", gap=1), MARCH, "line 4.*no date"),
        (LONG.format("2026-03-01", "2026-03-02", gap=1), {}, "model.start"),
        (LONG.format("2026-03-01", "2026-03-02", gap=1), {"start": "2026-03-01"}, "time_unit"),
        (LONG.format("2026-02-01", "2026-03-02", gap=1), MARCH, "line 2.*before the model's start"),
        (LONG.format(46082.5, 46095, gap=1), MARCH, "serial dates"),
        (LONG.format(0.5, 0.75, gap=1), MARCH, "line 4.*whole number of steps"),
        (LONG.format(0.5, 1, gap="<0.01"), MARCH, "line 3, column value"),
        (LONG.format(0.5, 1, gap=-999).replace("0.42", "-1020"), MARCH, "line 3.*readings.missing"),
        ("time,North well,Battery\n1,2,12.6\n", MARCH, "no candidate is named 'Battery'"),
        ("name,time,head,salt\nCreek,1,2,3\n", MARCH, "readings.columns.value"),
        ("name,time,value (g),noise_std (mg)\nCreek,1,2,3\n", MARCH, "one unit"),
    ],
)
def test_what_is_ambiguous_names_its_key(content, model, message):
    with pytest.raises(InputError, match=message):
        triples(read(content, model))


def test_keys_settle_it(caplog):
    dates = LONG.format("01/03/2026", "02/03/2026", gap="")
    assert read(dates, dates="day-first").times.tolist() == [0, 1, 1]
    assert read(LONG.format(1, 2, gap=-9999), missing=[]).values[1] == -9999
    assert len(read(LONG.format(1, 2, gap="dry"), missing=["dry", 0.83])) == 2
    assert len(read("time,Creek,Battery\n1,2,12.6\n", ignore=["battery"])) == 1
    zoned = LONG.format("2026-03-29T00:00+01:00", "2026-03-30T01:00+02:00", gap="")
    assert read(zoned, MARCH | {"start": "2026-03-28T23:00Z"}).times.tolist() == [0, 1, 1]
    assert not caplog.records
    assert triples(read(CLEAN.replace("time", "time (h)"), {})) == EXPECTED
    assert "model.time_unit" in caplog.text


WORDS = [
    "name",
    "time",
    "date",
    "value",
    "Creek",
    "lon",
    "lat",
    "x",
    " (h)",
    "NA",
    "Total",
    "-9999",
]
WORDS += ["2026-03-02", "1/2/26", "12:00", "1e308", "Z", "+99:00", "Mar", *',,,,;\n\n\n" 0125.']


@settings(max_examples=300)
@given(
    st.sampled_from(["", "name,time,value\nCreek,", "date,time,Creek\n"]),
    st.lists(st.sampled_from(WORDS)),
)
def test_any_text_gives_readings_or_a_message(start, words):
    with suppress(InputError):
        found = read(start + "".join(words))
        assert np.isfinite([found.values, found.times]).all()
