"""Land values on real vacant sales; and what map layers cost and give."""

import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

from benchmarks.common import show, timed
from hedonic_cli import jobs
from hedonic_cli.config import override, validate
from hedonic_cli.pipeline.fitting import Prepared
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import Joiner
from hedonic_cli.tables.requests import request_for

MARKETS = ("nashville", "tokyo", "charlottesville")
FEW_LOTS = 30
DRAWS = 10
NEAR_HOMES = 20
FEW_SALES = 2000


def land_config(sales):
    features = {name: {"transform": "log"} for name in ("floor_area", "lot_area")}
    return {
        "sales": {"price": "price", "date": "date", "property_id": "parcel", "x": "lon", "y": "lat"},
        "features": features | {name: {} for name in ("age", "grade") if name in sales},
        "land": {"area": "lot_area", "vacant": {"vacant": {"in": [True]}}},
    }


def _kilometres(rows):
    return np.column_stack([111 * rows["lon"] * np.cos(np.radians(36)), 111 * rows["lat"]])


def _years(rows):
    return (pd.to_datetime(rows["date"]) - pd.Timestamp("2015-01-01")).dt.days.to_numpy() / 365


def _vacant_sales_alone(lots, test):
    """A Gaussian process about a line in log lot and time, with its range and nugget by maximum likelihood."""
    x, new = (np.column_stack([np.log(rows["lot_area"] / 500), _years(rows)]) for rows in (lots, test))
    centre = x.mean(axis=0)
    x, new = (np.column_stack([np.ones(len(each)), each - centre]) for each in (x, new))
    y = np.log(lots["price"].to_numpy())
    among, to_new = (cdist(_kilometres(rows), _kilometres(lots)) for rows in (lots, test))
    fits = []
    for range_ in (0.1, 0.3, 1, 3, 10, 30):
        for share in (0.2, 0.5, 0.7, 0.9):
            covariance = share * np.exp(-among / range_) + (1 - share) * np.eye(len(y))
            precision = np.linalg.inv(covariance)
            line = np.linalg.solve(x.T @ precision @ x + 0.01 * np.eye(3), x.T @ precision @ y)
            pulls = precision @ (y - x @ line)
            variance = (y - x @ line) @ pulls / (len(y) - 3)
            deviance = len(y) * np.log(variance) + np.linalg.slogdet(covariance)[1]
            fits.append((deviance, range_, share, variance, line, pulls, precision))
    _, range_, share, variance, line, pulls, precision = min(fits, key=lambda fit: fit[0])
    cross = share * np.exp(-to_new / range_)
    margin = 1.645 * np.sqrt(variance * (1 - (cross @ precision * cross).sum(axis=1)))
    return new @ line + cross @ pulls, margin


def _share_of_typical_home(homes, lots, test):
    """The median ratio of a lot's price to that of the homes round it, on its date."""
    growth = np.polyfit(_years(homes), np.log(homes["price"]), 1)[0]
    level = np.log(homes["price"].to_numpy()) - growth * _years(homes)

    def typical(rows):
        distances = cdist(_kilometres(rows), _kilometres(homes))
        is_near = distances <= np.partition(distances, NEAR_HOMES, axis=1)[:, [NEAR_HOMES]]
        return np.array([np.median(level[near]) for near in is_near]) + growth * _years(rows)

    ratios = np.log(lots["price"].to_numpy()) - typical(lots)
    return typical(test) + np.median(ratios), np.quantile(np.abs(ratios - np.median(ratios)), 0.9)


def _scores(log_value, margin, test):
    errors = log_value - np.log(test["price"].to_numpy())
    ratios = np.exp(errors)
    return {
        "mdape": 100 * np.median(np.abs(ratios - 1)),
        "cod": 100 * np.mean(np.abs(ratios / np.median(ratios) - 1)),
        "coverage": 100 * np.mean(np.abs(errors) <= margin),
    }


def _fitting_homes_once():
    """The homes' model is the same in every draw of lots, so a market's is kept."""
    fit = Prepared.fit
    kept = {}

    def fit_once(prepared, *arguments):
        key = prepared.training.sales.price.tobytes()
        if key not in kept:
            kept[key] = fit(prepared, *arguments)
        return kept[key]

    return fit, fit_once


def land(bench):
    """The test lots of three markets, from all the training lots and from thirty, beside two other methods."""
    rows = []
    fit, Prepared.fit = _fitting_homes_once()
    for name in MARKETS:
        if not (path := bench.optional(f"land/{name}.parquet")):
            continue
        sales = pd.read_parquet(path)
        homes, every_lot = (
            sales[(sales["split"] == "train") & (sales["vacant"] == vacant)] for vacant in (False, True)
        )
        test = sales[(sales["split"] == "test") & sales["vacant"]]
        for lots in [every_lot, *(every_lot.sample(FEW_LOTS, random_state=draw) for draw in range(DRAWS))]:
            run = jobs.appraise(land_config(sales), pd.concat([homes, lots]), roll=homes[:20])
            values = jobs.value(run, test.drop(columns="price"), date="own")["values"]
            methods = {
                "ours": (values["log_mean"].to_numpy(), np.log(values["upper"] / values["value"]).to_numpy()),
                "vacant sales alone": _vacant_sales_alone(lots, test),
                "share of the typical home": _share_of_typical_home(homes, lots, test),
            }
            key = {"lots": "all" if lots is every_lot else FEW_LOTS, "market": name}
            rows += [key | {"method": method} | _scores(*found, test) for method, found in methods.items()]
    Prepared.fit = fit
    if rows:
        table = pd.DataFrame(rows).groupby(["lots", "method", "market"], sort=False).mean()
        show(table.unstack().assign(mean=table["mdape"].groupby(["lots", "method"]).mean()), 1)


def _seattle_layers(path):
    distances = {
        "to_shore": ("shoreline", {}),
        "to_park": ("parks", {}),
        "to_motorway": ("roads", {"highway": {"in": ["motorway", "trunk"]}}),
        "to_main_road": ("roads", {"highway": {"in": ["primary", "secondary"]}}),
    }
    layers = [{"sheet": sheet, "keep": keep, "distance": name} for name, (sheet, keep) in distances.items()]
    layers += [
        {"sheet": "traffic_2016", "distance": "to_arterial", "take": {"traffic": "COUNTAAWDT"}},
        {"sheet": "zoning", "take": {"zone": "CLASS_DESC"}},
        {"sheet": "school_es", "take": {"school": "ES_ZONE"}},
    ]
    features = {name: {"transform": "log1p"} for name in (*distances, "to_arterial", "traffic")}
    features |= {name: {"type": "category"} for name in ("zone", "school")}
    return [layer | {"path": str(path)} for layer in layers], features


def _singapore_layers(path):
    layers = [{"path": str(path), "sheet": "stations", "distance": "to_station"}]
    return layers, {"to_station": {"transform": "log1p"}}


def layers(bench):
    """The random split's test rows, from 2,000 training sales, with the layers' features and without."""
    rows = []
    for market, layers_of in {"seattle": _seattle_layers, "singapore": _singapore_layers}.items():
        if not (path := bench.optional(f"layers/{market}.gpkg")):
            continue
        plain = bench.config(market)
        listed, features = layers_of(path)
        mapped = override(plain, {"layers": listed} | {f"features.{name}": own for name, own in features.items()})
        sales = pd.read_parquet(plain.sales.path)
        test = sales[sales["split_random"] == "test"].sample(4 * FEW_SALES, random_state=0)
        for draw in range(3):
            training = sales[sales["split_random"] != "test"].sample(FEW_SALES, random_state=draw)
            for name, config in {"without": plain, "with layers": mapped}.items():
                run = jobs.appraise(config, training, roll=test[:20])
                errors = jobs.value(run, test, date="own")["values"]["value"] / test[plain.sales.price].to_numpy() - 1
                figures = {"median error": 100 * errors.abs().median(), "mean error": 100 * errors.abs().mean()}
                rows.append({"market": market, "model": name} | figures)
    if rows:
        show(pd.DataFrame(rows).groupby(["market", "model"], sort=False).mean(), 2)


def layer_speed(bench):
    """Half a million points against 20,000 winding lines, beside GeoPandas."""
    import geopandas

    random = np.random.default_rng(0)
    origin = np.array([500_000, 5_300_000])
    starts = origin + random.uniform(0, 40_000, (20_000, 1, 2))
    lines = geopandas.GeoSeries(
        shapely.linestrings(starts + random.normal(0, 60, (20_000, 12, 2)).cumsum(axis=1)), crs=32631
    )
    lines.to_frame("geometry").to_parquet(bench.scratch / "lines.parquet")
    homes = pd.DataFrame(origin + random.uniform(0, 40_000, (500_000, 2)), columns=["x", "y"])
    settings = {
        "sales": {"price": "price", "x": "x", "y": "y", "crs": "EPSG:32631"},
        "layers": [{"path": str(bench.scratch / "lines.parquet"), "distance": "to_line"}],
    }
    config = validate(jobs.Config, settings)
    ours, table = timed(lambda: Joiner(config).onto(read_table(homes, request_for(config)), None, "sales"))
    points = geopandas.GeoSeries.from_xy(homes["x"], homes["y"], crs=32631).to_frame("geometry")
    theirs, joined = timed(lambda: points.sjoin_nearest(lines.to_frame("geometry"), distance_col="to_line"))
    gap = np.abs(table.cells["to_line"].to_numpy() - joined["to_line"].groupby(level=0).first()).max()
    print(f"  {ours:.0f} s, and GeoPandas {theirs:.0f} s. The distances differ by at most {gap:.4f} m.")


BENCHMARKS = (land, layers, layer_speed)
