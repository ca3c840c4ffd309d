"""Fields from points and rasters, the map of the sensors, and starting files."""

import json
import tomllib
from contextlib import suppress
from pathlib import Path

import meshio
import numpy as np
import pytest
import rasterio
from meshing import damaged
from problems import MPI, fem, ufl

import oed
from oed.fem.compiling import compile_form
from oed.fem.domain import box
from oed.geometry.maps import LONGITUDE_LATITUDE, transform
from oed.study.build.fields import field_from_file
from oed.study.build.mesh import read_mesh
from oed.study.read import fields
from oed.study.read.settings import Settings, fingerprint
from oed.study.sensor_map import write_sensor_map
from oed.study.starting import new_problem

CORNER = np.array([500_000.0, 5_000_000.0])
FILES = Path(__file__).parents[1] / "geometry" / "files"


def plane(points):
    return 5 + (points[..., :2] - CORNER) @ [0.01, 0.02]


def field(folder, crs=None, domain=None, **keys):
    """The places of the nodes of a field on a site of 400 by 200, and its values there."""
    domain = domain or box(MPI.COMM_SELF, [CORNER, CORNER + np.array([400, 200])], [8, 4])
    settings = Settings(folder / "problem.toml", {"mesh": {"crs": crs} if crs else {}})
    function = field_from_file(settings, fields.field("k", keys), domain, MPI.COMM_SELF)
    return function.function_space.tabulate_dof_coordinates(), function.x.array


def pixels():
    """10 rows of 18 pixels of 25 by 25, from one pixel beyond the site's northwest corner."""
    rows, columns = np.indices((10, 18))
    return plane(CORNER + np.stack([25 * columns - 12.5, 212.5 - 25 * rows], axis=-1))


def write_ascii(path, values, where="xllcorner 499975\nyllcorner 4999975"):
    header = f"ncols 18\nnrows 10\n{where}\ncellsize 25\nNODATA_value -1"
    np.savetxt(path, values, header=header, comments="")


def write_tiff(path, values, place=(25, 0, 499_975, 0, -25, 5_000_225), crs="EPSG:32633"):
    options = {"transform": rasterio.Affine(*place), "crs": crs, "compress": "lzw", "nodata": -1}
    with rasterio.open(
        path, "w", "GTiff", *values.shape[::-1], 1, dtype=values.dtype, **options
    ) as file:
        file.write(values, 1)


def test_rasters_give_a_plane_exactly(tmp_path):
    write_ascii(tmp_path / "corner.asc", pixels())
    write_ascii(tmp_path / "centre.txt", pixels(), "XLLCENTER 499987.5\nYLLCENTER 4999987.5")
    write_tiff(tmp_path / "k.tif", pixels())
    for name in ("corner.asc", "centre.txt", "k.tif"):
        points, values = field(tmp_path, file=name)
        assert values == pytest.approx(plane(points), rel=1e-9)
    zones = (pixels() > 9).astype(np.int16)
    write_tiff(tmp_path / "zones.tif", zones)
    assert set(field(tmp_path, file="zones.tif", interpolate="nearest")[1]) == {0, 1}


def test_a_raster_in_longitude_and_latitude(tmp_path):
    west, north = transform(CORNER[None], "EPSG:32633", LONGITUDE_LATITUDE)[0] + [-0.001, 0.003]
    rows, columns = np.indices((20, 40)).reshape(2, -1) + 0.5
    centres = np.column_stack([west + 2e-4 * columns, north - 2e-4 * rows])
    values = plane(transform(centres, LONGITUDE_LATITUDE, "EPSG:32633")).reshape(20, 40)
    write_tiff(tmp_path / "k.tif", values, (2e-4, 0, west, 0, -2e-4, north), "EPSG:4326")
    points, found = field(tmp_path, "EPSG:32633", file="k.tif")
    assert found == pytest.approx(plane(points), rel=1e-6)
    with pytest.raises(oed.InputError, match=r"no data at \(500.*set mesh\.crs"):
        field(tmp_path, file="k.tif")


@pytest.mark.parametrize("code", [-1, -9999])
def test_no_data_is_never_a_value(code, tmp_path):
    values = np.full((10, 18), 3.0)
    values[:, :2] = values[4, 7] = code
    write_ascii(tmp_path / "k.asc", values)
    assert field(tmp_path, file="k.asc")[1] == pytest.approx(3)
    values[:, :6] = code
    write_ascii(tmp_path / "k.asc", values)
    with pytest.raises(oed.InputError, match=r"k\.asc: the raster has no data at \(5000"):
        field(tmp_path, file="k.asc")


def write_points(path, points, values, header="Borehole,Easting,Northing,K (m/d)"):
    rows = [f"B{k},{x},{y},{v}" for k, ((x, y), v) in enumerate(zip(points, values, strict=True))]
    path.write_text("\n".join([header, *rows]))


def test_scattered_points_are_linear_between_them_and_level_beyond(tmp_path):
    inner = np.random.default_rng(0).uniform([100, 0], [400, 200], (9, 2))
    points = CORNER + np.vstack([[[100, 0], [400, 0], [400, 200], [100, 200]], inner])
    write_points(tmp_path / "k.csv", points, [*plane(points)[:-1], -9999])
    nodes, values = field(tmp_path, file="k.csv")
    assert values == pytest.approx(plane(np.maximum(nodes[:, :2], points[0])), rel=1e-9)
    write_points(tmp_path / "k.csv", points[:2], [1, 1000])
    nodes, values = field(tmp_path, file="k.csv", name="K", interpolate="log")
    assert values == pytest.approx(10 ** np.maximum((nodes[:, 0] - points[0, 0]) / 100, 0))
    write_points(tmp_path / "k.csv", points / 1000, plane(points))
    with pytest.raises(oed.InputError, match="far from the mesh"):
        field(tmp_path, file="k.csv")


def test_a_field_keeps_its_jump_across_a_slit(tmp_path):
    slit = meshio.read(FILES / "slit.vtu")
    cells = slit.cells[0].data
    slit.point_data["k"] = np.zeros(len(slit.points))
    slit.point_data["k"][cells] = slit.points[cells, 0].mean(axis=1, keepdims=True)
    slit.write(tmp_path / "k.vtu")
    domain = read_mesh(tmp_path / "k.vtu", MPI.COMM_SELF, walls=True)
    _, values = field(tmp_path, domain=domain, file="k.vtu")
    assert np.sort(values) == pytest.approx(np.sort(slit.point_data["k"]))


def test_a_sound_field_keeps_the_fingerprint_of_the_first_release(tmp_path):
    mesh = meshio.read(FILES / "comb.vtu")
    mesh.point_data["k"] = mesh.points[:, 0]
    mesh.write(tmp_path / "k.vtu")
    for path, same in ((tmp_path / "k.vtu", True), (FILES / "node_data.msh", False)):
        inputs = fields.field_inputs(Settings(path, {}), {"file": path.name, "name": "k"})
        assert (fingerprint(inputs) == fingerprint(["k", [path]])) == same


def test_damage_gives_a_field_or_a_message(tmp_path):
    random, points = np.random.default_rng(0), CORNER + np.array([[0, 0], [400, 9], [70, 200]])
    write_ascii(tmp_path / "k.asc", pixels().round(1))
    write_tiff(tmp_path / "k.tif", pixels().astype(np.float32))
    write_points(tmp_path / "k.csv", points, plane(points))
    for path in (tmp_path / name for name in ("k.asc", "k.tif", "k.csv")):
        content = path.read_bytes()
        for _ in range(20):
            path.write_bytes(damaged(content, random))
            with suppress(oed.InputError):
                assert np.isfinite(field(tmp_path, file=path.name)[1]).all()


def test_the_map_of_the_sensors_is_in_longitude_and_latitude(tmp_path):
    places = [[5e5, 0.9996 * 4984944.378]]
    model = oed.ReducedModel.from_arrays([[1.0]], noise_std=1, positions=places, names=["Süd"])
    assert write_sensor_map(tmp_path, oed.select(model, 1), "EPSG:32633") == ["sensors.geojson"]
    (feature,) = json.loads((tmp_path / "sensors.geojson").read_text())["features"]
    assert feature["geometry"]["coordinates"] == pytest.approx([15, 45], abs=1e-7)
    assert feature["properties"]["name"] == "Süd"
    assert write_sensor_map(tmp_path, oed.select(model, 1), None) == []
    assert not (tmp_path / "sensors.geojson").exists()


def test_a_starting_file_from_an_outline_and_a_list_of_wells(tmp_path):
    ring = CORNER + np.array([[0, 0], [900, 0], [900, 500], [0, 300], [0, 0]])
    degrees = transform(ring, "EPSG:32633", LONGITUDE_LATITUDE)
    (tmp_path / "site.geojson").write_text(
        json.dumps({"type": "Polygon", "coordinates": [degrees.tolist()]})
    )
    (tmp_path / "wells.csv").write_text("Well,Lon,Lat\nA,{},{}\n".format(*degrees.mean(axis=0)))
    path = new_problem(
        tmp_path / "new" / "start",
        outline=tmp_path / "site.geojson",
        sensors=tmp_path / "wells.csv",
    )
    assert tomllib.loads(path.read_text())["mesh"]["crs"] == "EPSG:32633"
    problem = oed.load_problem(path, MPI.COMM_SELF, ["mesh.refine=1"])
    surface = ufl.dx(problem.model.unknown.function_space.mesh)
    assert fem.assemble_scalar(compile_form(1 * surface)) == pytest.approx(360_000)
    assert problem.candidates.names == ("A",)
    with pytest.raises(oed.InputError, match="exists already"):
        new_problem(path)
