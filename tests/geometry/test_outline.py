"""Meshes from outlines, checked by areas and lengths that are known."""

import json
from contextlib import suppress

import numpy as np
import pytest
from meshing import measure

from oed.errors import InputError
from oed.geometry.checking import check_contacts
from oed.geometry.maps import LONGITUDE_LATITUDE, transform
from oed.study.read import mesh as mesh_table
from oed.study.read.checks import table
from oed.study.read.settings import Settings, fingerprint

L = np.array([[0, 0], [1000, 0], [1000, 400], [600, 400], [600, 800], [0, 800]], float)
POND = np.array([[100, 100], [200, 100], [200, 300], [100, 300]], float)
UTM = np.array([512_345.67, 5_412_345.89])


def feature(kind, coordinates, name=None):
    plain = json.loads(json.dumps(coordinates, default=np.ndarray.tolist))
    geometry = {"type": kind, "coordinates": plain}
    return {"type": "Feature", "properties": {"Name": name}, "geometry": geometry}


def settings_of(folder, content, **keys):
    name = "site.csv" if isinstance(content, str) else "site.geojson"
    collection = {"type": "FeatureCollection", "features": content}
    (folder / name).write_text(content if isinstance(content, str) else json.dumps(collection))
    keys = table(mesh_table.KEYS)("mesh", {"outline": name, "size": 80} | keys)
    mesh_table.check(settings := Settings(folder / "problem.toml", {"mesh": keys}))
    return settings


def meshed(folder, content, **keys):
    mesh = mesh_table.read(settings_of(folder, content, **keys))
    assert check_contacts(mesh.cells, False) is None
    return mesh


def corners(points):
    return "Easting,Northing\n" + "".join(f"{x!r},{y!r}\n" for x, y in points.tolist())


@pytest.mark.parametrize("offset", [0, UTM])
def test_a_polygon_with_a_hole_is_covered_exactly(offset, tmp_path):
    mesh = meshed(tmp_path, [feature("Polygon", [L + offset, POND + offset])])
    assert measure(mesh) == pytest.approx(640_000 - 20_000, rel=1e-11)
    lengths = [measure(mesh, tag, 1) for tag in ("outer", "holes", "hole1", "east", "south")]
    assert lengths == pytest.approx([3600, 600, 600, 800, 1000])
    assert np.median(mesh.cells.radii) == pytest.approx(80 / np.sqrt(3), rel=0.3)


def test_the_direction_and_the_first_corner_do_not_matter(tmp_path):
    first = meshed(tmp_path, corners(L)).cells
    for ring in (L[::-1], np.roll(L, 2, axis=0), np.vstack([L, L[:1]]), L.repeat(2, axis=0)):
        assert np.array_equal(meshed(tmp_path, corners(ring)).cells.points, first.points)


def test_a_corner_that_is_clicked_twice_counts_once(tmp_path):
    ring = np.insert(L, 2, L[1] + [0, 1e-4], axis=0)
    assert measure(meshed(tmp_path, corners(ring + UTM))) == pytest.approx(640_000)


def test_a_table_names_its_sides_and_may_have_holes(tmp_path):
    rows = ["0,0,river,a", "9,0,river,a", "9,4,,a", "0,4,road,a", "1,1,,b", "2,1,,b", "1,3,,b"]
    mesh = meshed(tmp_path, "\n".join(["x,y,boundary,ring", *rows]), size=2)
    sizes = measure(mesh), measure(mesh, "river", 1), measure(mesh, "road", 1)
    assert sizes == pytest.approx([35, 13, 4])


def test_named_shapes_in_longitude_and_latitude_become_tags(tmp_path, caplog):
    def degrees(points):
        return transform(np.array(points) + UTM, "EPSG:32633", LONGITUDE_LATITUDE).round(8)

    shapes = [
        feature("Polygon", [degrees(L)], "site"),
        feature("Polygon", [degrees(POND)], "clay"),
        feature("LineString", degrees([[300, 0], [1000, 0], [1000, 100]]), "coast"),
        feature("LineString", degrees([[-50, 500], [400, 500], [400, 200]]), "river"),
        feature("Point", degrees([[800, 200]])[0], "well"),
        feature("Point", degrees([[400, 300]])[0], "well"),
    ]
    mesh = meshed(tmp_path, shapes, crs="EPSG:32633")
    sizes = [measure(mesh, "site"), measure(mesh, "clay"), measure(mesh, "well", 0)]
    sizes += [measure(mesh, "coast", 1), measure(mesh, "river", 1)]
    assert sizes == pytest.approx([640_000, 20_000, 2, 800, 700], rel=1e-4)
    assert mesh.cells.points.min(axis=0) == pytest.approx(UTM, abs=0.01)
    assert not caplog.records
    with pytest.raises(InputError, match=r'mesh\.crs, such as "EPSG:32633"'):
        meshed(tmp_path, shapes)


def test_cells_are_finer_near_wells(tmp_path):
    (tmp_path / "wells.csv").write_text("Well,x,y\nA,300,600\nB,1000,200\n")
    finer = [{"file": "wells.csv", "size": 4, "name": "wells"}]
    finer.append({"points": [[400, 200]], "size": 10, "radius": 100})
    mesh = meshed(tmp_path, corners(L), finer=finer)
    found = mesh.cells.locate(np.array([[300.0, 600], [1000, 200], [480, 200], [20, 20]]))
    assert (mesh.cells.radii[found.cell] < [5, 5, 10, 80]).all()
    assert mesh.cells.radii[found.cell[3]] > 25
    wells = mesh.cells.points[mesh.groups[0, 1][:, 0]]
    assert sorted(wells.tolist()) == [[300, 600], [1000, 200]]


def test_the_fingerprint_follows_the_shapes(tmp_path):
    keys = [
        fingerprint(mesh_table.mesh_inputs(settings_of(tmp_path, content)))
        for content in (corners(L), corners(L).replace(",", ";"), corners(L + 1))
    ]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("x,y\n0,0\n900,900\n900,0\n0,900\n", {}, r"crosses itself at \(450, 450\)"),
        ([feature("Polygon", [L, POND + 2000])], {}, r"hole lies outside shell, at \(2100"),
        ("x,y\n0,0\n900,900\n", {}, "fewer than three"),
        ([feature("Point", [0, 0])], {}, "no polygon"),
        ([feature("Polygon", [[[0, 0], [1], [2, 2]]])], {}, "feature 1: its coordinates"),
        (corners(L), {"size": 0.01}, "cells from an outline.*raise size"),
        (corners(L), {"finer": [{"points": [[900, 700]], "size": 5}]}, r"\(900, 700\) is outside"),
        (corners(L), {"crs": "EPSG:4326"}, "needs lengths"),
        (corners(L), {"cells": [2, 2]}, "belongs to a box"),
    ],
)
def test_refusals_name_the_place(content, keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        meshed(tmp_path, content, **keys)


@pytest.mark.parametrize("seed", range(6))
def test_jagged_outlines_are_covered(seed, tmp_path):
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count := random.integers(5, 60)) + random.random(count)) / count
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * random.uniform(50, 900, (count, 1))
    area = np.linalg.det(np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)).sum() / 2
    assert measure(meshed(tmp_path, corners(ring + UTM), size=150)) == pytest.approx(area, rel=1e-9)
    with suppress(InputError):
        assert measure(meshed(tmp_path, corners(random.permutation(ring)))) > 0
