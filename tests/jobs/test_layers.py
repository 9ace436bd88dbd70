"""Map layers give ordinary columns, which agree with GeoPandas."""

import json
import re
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import Joiner, JoinReport
from hedonic_cli.tables.requests import request_for
from tests.support import configure, drafted, hedonic, town, warned

UTM = 32631
ORIGIN = np.array([500_000, 5_300_000])
FORMATS = {"layer.gpkg": 4326, "layer.shp": 2154, "layer.geojson": 4326, "layer.parquet": 3857}


def save(frame, name, crs=UTM):
    frame = frame.to_crs(crs)
    frame.to_parquet(name) if name.endswith("parquet") else frame.to_file(name)


def shapes_of(kind, random, count=40):
    starts = ORIGIN + random.uniform(0, 3000, (count, 2))
    paths = shapely.linestrings(starts[:, None] + random.normal(0, 120, (count, 6, 2)).cumsum(axis=1))
    shapes = {
        "points": shapely.points(starts),
        "lines": paths,
        "areas": shapely.buffer(paths, random.uniform(30, 150, count)),
    }
    columns = {"name": [f"n{n}" for n in range(count)], "major": np.arange(count) % 2}
    return geopandas.GeoDataFrame(columns, geometry=shapes[kind], crs=UTM)


def homes_of(random, count=300):
    return geopandas.GeoDataFrame(geometry=shapely.points(ORIGIN + random.uniform(0, 3000, (count, 2))), crs=UTM)


def overlaid(homes, crs=UTM, **settings):
    """The columns that the settings add, and the warnings' table."""
    points = homes.to_crs(crs).geometry
    config = configure({"sales": {"price": "price", "x": "x", "y": "y", "crs": f"EPSG:{crs}"}} | settings)
    report = JoinReport()
    table = read_table(pd.DataFrame({"x": points.x, "y": points.y}), request_for(config))
    return Joiner(config).onto(table, None, "sales", report).cells.to_pandas(), report


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["points", "lines", "areas"])
def test_distances_and_the_nearest_shape_are_geopandas(kind, seed):
    random = np.random.default_rng(seed)
    layer = shapes_of(kind, random)
    homes = homes_of(random)
    name, crs = list(FORMATS.items())[seed]
    save(layer, name, crs)
    settings = {"path": name, "distance": "far", "take": {"near": "name"}, "keep": {"major": {"in": [1]}}}
    found, _ = overlaid(homes, crs=4326 if seed % 2 else UTM, layers=[settings])
    expected = homes.sjoin_nearest(layer[layer["major"] == 1], distance_col="far").groupby(level=0)
    np.testing.assert_allclose(found["far"], expected["far"].first(), atol=0.02)
    assert all(near in names for near, names in zip(found["near"], expected["name"].agg(set)))


@pytest.mark.parametrize("seed", range(4))
def test_zones_are_geopandas_and_gaps_and_overlaps_are_listed(seed):
    random = np.random.default_rng(seed)
    layer = shapes_of("areas", random)
    homes = homes_of(random)
    name, crs = list(FORMATS.items())[seed]
    save(layer, name, crs)
    found, report = overlaid(homes, layers=[{"path": name, "take": ["name"]}])
    expected = homes.sjoin(layer.assign(area=layer.area), how="left").sort_values("area").groupby(level=0)["name"]
    assert found["name"].fillna("").tolist() == expected.first().fillna("").tolist()
    rows = pd.concat(report.parts).groupby("problem")["row"].agg(list)
    assert rows["in_no_polygon"] == (np.flatnonzero(expected.count() == 0) + 1).tolist()
    assert rows["in_several_polygons"] == (np.flatnonzero(expected.count() > 1) + 1).tolist()
    named, report = overlaid(homes, layers=[{"path": name, "take": ["name"], "otherwise": "dry"}])
    assert named["name"].tolist() == found["name"].fillna("dry").tolist()


def test_a_table_of_points_is_a_layer():
    random = np.random.default_rng(0)
    layer = shapes_of("points", random)
    homes = homes_of(random)
    pd.DataFrame({"lon": layer.to_crs(4326).geometry.x, "lat": layer.to_crs(4326).geometry.y}).to_csv("stops.csv")
    found, _ = overlaid(homes, layers=[{"path": "stops.csv", "x": "lon", "y": "lat", "distance": "far"}])
    np.testing.assert_allclose(found["far"], homes.distance(layer.union_all()), atol=0.01)


def test_an_outline_gives_its_area_and_compactness():
    parcels = shapes_of("areas", np.random.default_rng(0))
    save(parcels, "parcels.gpkg", 4326)
    config = configure({"sales": {"price": "price"}, "outline": {"area": "lot", "compactness": "shape"}})
    found = Joiner(config).onto(read_table("parcels.gpkg", request_for(config)), None, "sales").cells
    np.testing.assert_allclose(found["lot"], parcels.area, rtol=1e-6)
    np.testing.assert_allclose(found["shape"], 4 * np.pi * parcels.area / parcels.length**2, rtol=1e-6)


def halves():
    boxes = [
        shapely.box(*(ORIGIN + corner), *(ORIGIN + corner + [9000, 18_000]))
        for corner in ([-8000, -9000], [1000, -9000])
    ]
    return geopandas.GeoDataFrame({"side": ["west", "east"]}, geometry=boxes, crs=UTM)


def test_a_layers_columns_serve_as_any_other_for_the_sales_and_a_roll():
    save(halves(), "halves.gpkg", 4326)
    config, sales = town()
    by_hand = sales.assign(side=np.where(sales["easting"] < ORIGIN[0] + 1000, "west", "east"))
    uses = {"features.side": {"type": "category"}, "regions": ["side"], "sales.keep": {"side": {"not_in": ["north"]}}}
    expected = jobs.appraise(override(config, uses), by_hand)
    result = jobs.appraise(override(config, uses | {"layers": [{"path": "halves.gpkg", "take": "side"}]}), sales)
    np.testing.assert_allclose(result["values"]["value"], expected["values"]["value"])
    assert result["values"]["side"].tolist() == by_hand["side"].tolist()
    again = jobs.value(result, sales[:7])
    np.testing.assert_allclose(again["values"]["value"], expected["values"]["value"][:7])
    assert Path("halves.gpkg").absolute() in again.inputs
    with pytest.raises(InputError, match="already has a column side"):
        jobs.check(result.config, by_hand)

    assert not warned(again, "has changed")
    save(halves().assign(side=["east", "west"]), "halves.gpkg", 4326)
    assert warned(jobs.value(result, sales[:7]), "halves.gpkg has changed since the model was fitted")


def test_a_layer_that_misses_the_market_is_told_of():
    save(halves().assign(geometry=halves().translate(200_000)), "far.gpkg")
    layers = [{"path": "far.gpkg", "take": "side", "otherwise": "none"}, {"path": "far.gpkg", "distance": "far"}]
    assert len(warned(jobs.check(*town(changes={"layers": layers})), "far.gpkg misses the market")) == 2


@pytest.mark.parametrize("asked", [{"take": "side"}, {"distance": "far"}])
def test_a_layer_in_metres_that_claims_degrees_is_told_of(asked):
    halves().set_crs(4326, allow_override=True).to_file("mislabelled.gpkg")
    result = jobs.check(*town(changes={"layers": [{"path": "mislabelled.gpkg", **asked}]}))
    assert warned(result, "mislabelled.gpkg misses the market")


def test_an_office_is_drafted_with_its_land_and_layers_which_are_drawn(monkeypatch):
    hedonic("simulate", "office", "--sales", 1500, "--out", "export")
    monkeypatch.chdir("export")
    config = drafted(*(f"{name}.parquet" for name in ("sales", "parcels", "buildings", "river", "streets")))
    assert (config.land.area, config.land.vacant["land_use"].one_of) == ("lot_area", ["VACANT LAND"])
    river, streets = config.model_dump(mode="json")["layers"]
    result = jobs.appraise(override(config, {"layers": [river | {"credit": "© <b>Survey"}, streets]}))
    errors = np.log(result["values"]["land_value"] / pd.read_parquet("true_land.parquet")["value"])
    assert errors.abs().median() < 0.12

    report = result.files["report.html"].decode()
    water, lines = json.loads(re.search(r'id="map-data">(.*?)</script>', report)[1])["backdrop"]
    assert len(water["areas"]) == 1
    assert len(lines["lines"]) > 10
    nearest = result["values"].dropna(subset="value").sort_values("to_river")["row"].iloc[0]
    (page,) = (page.decode() for page in jobs.explain(result, rows=[nearest]).files.values())
    assert re.search(r'fill="#a9cfe8" fill-rule="evenodd" d="M\d', page)
    assert len(page) < 30_000
    assert all("Map: © &lt;b&gt;Survey" in each for each in (report, page))


def test_a_shape_with_a_blank_does_not_pass_a_layers_rule():
    roads = [shapely.LineString([(500_000 + x, 5_700_000), (500_000 + x, 5_701_000)]) for x in (0, 900)]
    geopandas.GeoDataFrame({"lanes": [6, None]}, geometry=roads, crs=UTM).to_parquet("roads.parquet")
    config, sales = town(200)
    layer = {"path": str(Path("roads.parquet").absolute()), "distance": "to_road", "keep": {"lanes": {"min": 4}}}
    result = jobs.check(override(config, {"layers": [layer], "features.to_road": {}}), sales)
    assert warned(result, "1 shapes of")
