"""Map layers as GIS programs export them, and coordinates whose CRS is in doubt."""

import gzip
import json
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from pyproj import CRS, Transformer
from pyproj.database import query_crs_info

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.tables.project import check_crs, choose_projection
from tests.sales.test_files import CSV, FRAME, assert_is_the_clean_table
from tests.support import DATA, OFFICE, configure, hedonic

POINTS = geopandas.points_from_xy(FRAME["easting"], FRAME["northing"], crs="EPSG:2834")
ATTRIBUTES = FRAME.drop(columns=["easting", "northing"]).assign(sold=FRAME["sold"].dt.strftime("%Y-%m-%d"))
LAYER = geopandas.GeoDataFrame(ATTRIBUTES, geometry=POINTS)
FAULT = {"sales": {"price": "price", "date": "sale_date", "property_id": "pid"}, "features": ["area"]}


pytestmark = pytest.mark.filterwarnings("ignore:Field .* will be written as a Float64")


def layer_config(path, changes=None):
    return configure(
        OFFICE, {"sales.path": str(path), "sales.x": None, "sales.y": None, "sales.crs": None} | (changes or {})
    )


def assert_reads(path, changes=None):
    result = jobs.check(layer_config(path, changes))
    assert_is_the_clean_table(result, tolerance=1e-3)
    return result


def fault_config(name, changes=None):
    Path(name).write_bytes(gzip.decompress((DATA / "faults" / "map_layers" / f"{name}.gz").read_bytes()))
    return configure(FAULT, {"sales.path": name} | (changes or {}))


def zipped(name, paths):
    with zipfile.ZipFile(name, "w") as archive:
        for path in paths:
            archive.write(path)
        archive.writestr("read me.txt", "These are the sales.")
    return name


def test_a_curved_outline_gives_a_point_inside_it_and_is_written_with_straight_sides():
    config = fault_config("curved.gpkg", {"star.iterations": 100})
    jobs.save(jobs.value(jobs.fit_star(config), "curved.gpkg"), "values")
    values = geopandas.read_parquet("values/values.parquet")
    assert values["value"].notna().sum() == 300
    assert values.area.min() == pytest.approx(np.pi * 30**2, rel=0.01)  # the round parcel


def test_a_feature_id_is_a_column_if_it_has_a_name_of_its_own_or_is_asked_for():
    assert jobs.check(fault_config("id_is_fid.gpkg"))["sales"]["property_id"].nunique() == 300
    assert jobs.init("id_is_fid.gpkg").summary["guessed"]["property_id"] == "pid"
    LAYER.drop(columns="parcel").to_file("plain.gpkg")
    assert "property_id" not in jobs.init("plain.gpkg").summary["guessed"]
    counted = jobs.check(layer_config("plain.gpkg", {"sales.property_id": "fid"}))["sales"]
    assert counted["property_id"].tolist() == [str(number) for number in range(1, 241)]


def test_the_config_gives_an_undefined_crs():
    with pytest.raises(InputError, match=r"Set sales\.crs"):
        jobs.check(fault_config("undefined_crs.gpkg"))
    result = jobs.check(fault_config("undefined_crs.gpkg", {"sales.crs": "EPSG:2926"}))
    assert result.crs == "EPSG:2926"
    assert result.summary["rows_used"] == 300


@pytest.mark.parametrize("label", ["EPSG:4326", "EPSG:2835"], ids=["impossible", "the next zone"])
def test_the_config_overrules_a_wrong_crs_in_the_sales_and_in_a_roll_like_them(label):
    LAYER.set_crs(label, allow_override=True).to_file("wrong.gpkg")
    LAYER.to_crs("EPSG:3857").to_file("other.gpkg")
    changes = {"sales.crs": "EPSG:2834", "svc.model": "geo"}
    assert_reads("wrong.gpkg", changes)
    jobs.save(jobs.fit_svc(layer_config("wrong.gpkg", changes)), "run")
    alike = jobs.value("run", "wrong.gpkg")
    elsewhere = jobs.value("run", "other.gpkg")
    assert (alike.crs, elsewhere.crs) == ("EPSG:2834", "EPSG:3857")
    np.testing.assert_allclose(alike["values"]["value"], elsewhere["values"]["value"], rtol=1e-4)


def test_a_layers_own_crs_stands_where_the_configs_cannot_be_right():
    LAYER.to_file("a.gpkg")
    assert "layer's own" in assert_reads("a.gpkg", {"sales.crs": "EPSG:4326"}).summary["warnings"][0]


@pytest.mark.parametrize(
    ("written_in", "has_cpg", "declared"),
    [("cp1252", False, None), ("cp1252", True, None), ("cp850", False, "cp850"), ("utf-8", False, "cp1252")],
)
def test_a_shapefile_in_any_code_page(written_in, has_cpg, declared):
    LAYER.assign(año=1).to_file("a.shp", encoding=written_in.upper())
    if not has_cpg:
        Path("a.cpg").unlink()
    assert_reads("a.shp", {"sales.encoding": declared, "sales.keep.año.min": 1})


def test_an_encoding_is_no_harm_to_a_geopackage():
    LAYER.to_file("a.gpkg")
    assert_reads("a.gpkg", {"sales.encoding": "cp1252"})


@pytest.mark.parametrize("name", ["a.geojson", "a.json", "a.gdb"])
def test_geojson_and_a_file_geodatabase(name):
    LAYER.to_file(name, driver="OpenFileGDB" if name == "a.gdb" else "GeoJSON")
    result = assert_reads(name)
    jobs.save(result, "run")
    assert jobs.verify("run").summary["verified"]


def test_geojson_that_is_not_utf8():
    LAYER.to_file("a.geojson")
    Path("a.geojson").write_bytes(Path("a.geojson").read_text("utf-8").encode("cp1252"))
    assert_reads("a.geojson")


def test_a_geojson_property_may_mix_numbers_and_words():
    LAYER.to_file("a.geojson")
    document = json.loads(Path("a.geojson").read_text("utf-8"))
    document["features"][0]["properties"]["lot_area"] = "n/a"
    Path("a.geojson").write_text(json.dumps(document))
    lot_area = jobs.check(layer_config("a.geojson"))["sales"]["lot_area"]
    np.testing.assert_array_equal(lot_area, [np.nan, *FRAME["lot_area"][1:]])


def test_zipped_files():
    LAYER.to_file("parcels.shp")
    LAYER.to_file("a.gdb", driver="OpenFileGDB")
    Path("sales.csv").write_text(CSV, "utf-8")
    Path("other.csv").write_text("a,b\n1,2\n")
    in_columns = {"sales.x": "easting", "sales.y": "northing", "sales.crs": "EPSG:2834"}
    assert_reads(zipped("shape.zip", Path().glob("parcels.*")))
    assert_reads(zipped("gdb.zip", Path("a.gdb").iterdir()))
    assert_reads(zipped("text.zip", ["sales.csv"]), in_columns)
    with pytest.raises(InputError, match=r"two\.zip.sales\.csv.*sales\.sheet"):
        assert_reads(zipped("two.zip", ["sales.csv", "other.csv"]), in_columns)
    assert_reads("two.zip", in_columns | {"sales.sheet": "sales.csv"})


def test_a_column_of_wkt_with_a_very_long_cell_and_a_curve():
    outlines = list(shapely.to_wkt(POINTS.buffer(5, cap_style="square")))
    outlines[0] = shapely.to_wkt(POINTS[0].buffer(5, quad_segs=2001), rounding_precision=8)
    x, y = FRAME.loc[1, ["easting", "northing"]]
    outlines[1] = f"CURVEPOLYGON (CIRCULARSTRING ({x - 1} {y}, {x + 1} {y}, {x - 1} {y}))"
    assert len(outlines[0]) > 131_072
    ATTRIBUTES.assign(shape=outlines).to_csv("a.csv", index=False)
    assert_is_the_clean_table(jobs.check(layer_config("a.csv", {"sales.crs": "EPSG:2834"})), tolerance=0.05)
    assert "x" not in jobs.check(layer_config("a.csv"))["sales"]  # a config with no CRS goes on without locations

    ATTRIBUTES.assign(shape=[f"SRID=2834;{point.wkt}" for point in POINTS]).to_csv("b.csv", index=False)
    hedonic("init", "b.csv", "--out", "b.yaml")
    np.testing.assert_allclose(jobs.check("b.yaml")["sales"]["x"], FRAME["easting"])


@pytest.mark.parametrize("crs", ["EPSG:2834", CRS("EPSG:2834").to_json_dict()], ids=["code", "projjson"])
def test_parquets_own_geometry_type(crs):
    class Wkb(pa.ExtensionType):
        """What pyarrow writes as the type GEOMETRY."""

        def __init__(self):
            super().__init__(pa.binary(), "geoarrow.wkb")

        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": crs}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage_type, serialized):
            return cls()

    shapes = pa.ExtensionArray.from_storage(Wkb(), pa.array(shapely.to_wkb(POINTS), pa.binary()))
    pq.write_table(pa.table(ATTRIBUTES).append_column("shape", shapes), "a.parquet", store_schema=False)
    assert str(pq.ParquetFile("a.parquet").schema.column(len(ATTRIBUTES.columns)).logical_type).startswith("Geometry")
    assert_reads("a.parquet")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b'<?xml version="1.0"?>\n<kml xmlns="">', "KML"),
        (b'<?xml version="1.0"?>\n<wfs:FeatureCollection>', "XML"),
        (b"<html><table><tr><td>price", "a web page"),
        (b'[{"price": 1, "sold": 2}]', "JSON but not GeoJSON"),
        ('{"type": "FeatureCollection"}'.encode("utf-16"), "JSON in UTF-16"),
        (b"%PDF-1.7", "a PDF"),
        (b"\x00\x01\x00\x00Standard ACE DB", "an Access database"),
    ],
)
def test_anything_else_is_refused_by_name(content, name):
    Path("a.xls").write_bytes(content)
    with pytest.raises(InputError, match=f"is {name}, which hedonic does not read. Save it as CSV"):
        jobs.init("a.xls")


def test_feet_under_a_state_planes_metre_code_and_the_reverse_are_named():
    zones = {zone.name: zone for zone in query_crs_info("EPSG", "PROJECTED_CRS") if zone.name.startswith("NAD83 / ")}
    pairs = [
        (zones[name.removesuffix(" (ftUS)")], zone)
        for name, zone in zones.items()
        if name.endswith(" (ftUS)") and name.removesuffix(" (ftUS)") in zones
    ]
    assert len(pairs) > 90
    for in_metres, in_feet in pairs:
        area = in_feet.area_of_use
        middle = ((area.west + area.east) / 2, (area.south + area.north) / 2)
        mistakes = [(in_feet, in_metres, "feet")]
        if "Washington" in in_feet.name:  # in a few other zones, metres taken for feet still land inside
            mistakes.append((in_metres, in_feet, "metres"))
        for right, wrong, unit in mistakes:
            point = np.array([Transformer.from_crs(4326, int(right.code), always_xy=True).transform(*middle)])
            check_crs(f"EPSG:{right.code}", point, ("x", "y"))
            with pytest.raises(InputError, match=f"look like {unit}.*EPSG:{right.code}"):
                check_crs(f"EPSG:{wrong.code}", point, ("x", "y"))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857"])
def test_a_market_split_evenly_by_the_180th_meridian(crs):
    degrees = np.array([[179.99, -16.8], [179.98, -16.8], [-179.99, -16.8], [-179.98, -16.8]])
    points = np.column_stack(Transformer.from_crs(4326, crs, always_xy=True).transform(*degrees.T))
    check_crs(crs, points, ("x", "y"))
    projection = choose_projection(crs, points)
    assert projection.working in ("EPSG:32760", "EPSG:32701")
    assert np.ptp(projection.to_metres(points)[:, 0]) == pytest.approx(4264, rel=0.01)


def test_init_sees_one_city_across_the_meridian():
    east = 180 + (FRAME["easting"] - FRAME["easting"].median()) / 1e5
    table = ATTRIBUTES.assign(longitude=(east + 180) % 360 - 180, latitude=FRAME["northing"] / 1e5 - 19)
    table.to_csv("a.csv", index=False)
    assert not [line for line in hedonic("init", "a.csv", "--out", "a.yaml").output.splitlines() if "far apart" in line]
    assert len(jobs.check("a.yaml")["sales"]) == 240
