"""A blank costs no property its value, and widens its interval as it should."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.features.blanks import BLANK_VARIANCE, Filler
from hedonic_cli.models.registry import MODELS
from tests.support import cleaned, fault, hedonic, on_disk, rmse, town

FEATURES = ["floor_area", "lot_area", "age", "grade", "kind"]


def blanked(sales, share=0.2, seed=0):
    blank = np.random.default_rng(seed).random((len(sales), len(FEATURES))) < share
    return sales.assign(**dict(sales[FEATURES].mask(blank).items()))


def coverage(values):
    return values["price"].between(values["lower"], values["upper"]).mean()


def test_a_fill_is_the_conditional_normal():
    config, frame = town(600)
    sales = cleaned(config, blanked(frame)).sales
    filler = Filler.learn(sales, config)
    filled = filler.fill(sales)
    covariance = np.linalg.inv(filler.precision)
    before = filler._standardised(sales) - filler.mean
    after = filler._standardised(filled) - filler.mean
    for row in np.flatnonzero(np.isnan(before).any(axis=1))[:60]:
        blank = np.isnan(before[row])
        slopes = np.linalg.solve(covariance[~blank][:, ~blank], covariance[~blank][:, blank]).T
        left = covariance[blank][:, blank] - slopes @ covariance[~blank][:, blank]
        np.testing.assert_allclose(after[row, blank], slopes @ before[row, ~blank], atol=1e-8)
        assert filled.extras[BLANK_VARIANCE][row] == pytest.approx(filler.effects[blank] @ left @ filler.effects[blank])


@pytest.mark.parametrize("job", [jobs.appraise, jobs.fit_svc, jobs.fit_star, jobs.select])
@pytest.mark.parametrize("seen", [True, False], ids=["in the sales too", "on the roll alone"])
def test_intervals_keep_their_promise(job, seen):
    config, sales = town(2400)
    training = blanked(sales[::2]) if seen else sales[::2]
    roll = blanked(sales[1::2], seed=1).reset_index(drop=True)
    values = jobs.value(job(config, training), roll, date="own")["values"]
    assert values["value"].notna().all()
    for name in FEATURES:
        assert values["flags"].str.contains(f"imputed:{name}").tolist() == roll[name].isna().tolist()
    width = np.log(values["upper"] / values["lower"])
    whole = roll[FEATURES].notna().all(axis=1)
    assert width[roll["floor_area"].isna()].median() > 1.1 * width[whole].median()
    assert 0.85 < coverage(values[~whole]) < 0.95


def test_every_model_can_be_scored_with_blanks_and_missing_points():
    config, sales = town(400, changes={"evaluate.models": list(MODELS), "evaluate.split.repeats": 1})
    sales = blanked(sales)
    sales.loc[::15, ["easting", "northing"]] = np.nan
    result = jobs.evaluate(config, sales)
    assert result.summary["rows_used"] == 400
    assert result["means"].query("metric == 'rmse'")["mean"].max() < 0.35


def test_an_index_hardly_notices_blanks_and_updates_through_them(tmp_path):
    config, sales = town(3000, changes={"index.frequency": "month"})
    holed = blanked(sales)
    holed.loc[::15, ["easting", "northing"]] = np.nan
    whole, with_blanks = (jobs.index(config, frame)["index"] for frame in (sales, holed))
    assert with_blanks["n_sales"].sum() > 2980
    assert rmse(np.log(whole["index"]), np.log(with_blanks["index"])) < 0.015
    hedonic("index", on_disk(tmp_path, config, sales[:2500]), "--out", "series")
    hedonic("index", on_disk(tmp_path, config, pd.concat([sales[:2500], holed[2500:]])), "--out", "series", "--update")
    assert pd.read_parquet("series/index.parquet")["n_sales"].sum() > 2980


def test_what_a_blank_means_can_be_said():
    changes = {
        "features.age": {"missing": "zero"},
        "features.grade": {"missing_codes": [99, "?"]},
        "features.kind": {"type": "category", "missing": "reject"},
        "features.both": {"sum": ["upstairs", "downstairs"]},
    }
    config, sales = town(100, changes=changes)
    sales = sales.astype({"grade": "str"}).assign(upstairs=np.arange(100.0), downstairs=7.0)
    sales.loc[0, ["age", "upstairs"]] = np.nan
    sales.loc[1, ["upstairs", "downstairs"]] = np.nan
    sales.loc[[2, 3], "grade"] = ["99.0", "?"]
    sales.loc[4, "kind"] = None
    result = jobs.check(config, sales)
    read = result["sales"]
    assert read["age"][0] == 0
    np.testing.assert_array_equal(read["both"][:3], [7, np.nan, 9])
    assert read["grade"].isna().tolist()[:4] == [False, False, True, True]
    assert result["rejected"].iloc[0].tolist() == [5, "kind is missing", "fault"]


def test_a_row_without_its_point_is_placed_by_its_region():
    config, sales = town(1500)
    run = jobs.appraise(config, sales[::2])
    roll = sales[1::2].assign(easting=np.nan, northing=np.nan)
    placed = jobs.value(run, roll, date="own")["values"]
    nowhere = jobs.value(run, roll.assign(district=None, neighbourhood=None), date="own")["values"]
    assert placed["flags"].str.contains("imputed:location").all()
    errors = [rmse(np.log(values["value"]), np.log(values["price"])) for values in (placed, nowhere)]
    assert errors[0] < errors[1]
    assert coverage(placed) > 0.88
    assert coverage(nowhere) > 0.85


def test_lacking_a_point_counts_for_location_and_not_as_a_feature():
    config, sales = town(200)
    sales.loc[::9, ["easting", "northing"]] = np.nan
    listed = jobs.appraise(config, sales)["importance"]["feature"]
    assert set(listed) == {*config.features, "(location)", "(date)"}


def test_without_coordinates_the_neighbourhoods_are_used():
    config = fault("no_coordinates")
    result = jobs.appraise(config)
    assert result.summary["location"] == "regions"
    without = jobs.appraise(override(config, {"regions": []}))
    assert without.summary["location"] == "features"
    on_their_dates = (jobs.value(run, config.sales.path, date="own")["values"] for run in (result, without))
    errors = [rmse(np.log(values["value"] / values["sale_price"])) for values in on_their_dates]
    assert errors[0] < 0.95 * errors[1]
    neighbourhood = result["values"].set_index("row")["neighborhood"]
    comparables = result["comparables"]
    assert (comparables["row"].map(neighbourhood) == comparables["sale_row"].map(neighbourhood)).mean() > 0.8
    assert (comparables["row"] != comparables["sale_row"]).all()
    assert b"By neighborhood" in result.files["report.html"]
    with pytest.raises(InputError, match="you can still use appraise"):
        jobs.fit_svc(config)


def test_parcel_numbers_along_the_map_stand_for_it():
    config, sales = town(1500, changes={"regions": []})
    config = override(config, {"sales.x": None, "sales.y": None, "sales.crs": None})
    block = (sales["easting"] // 400 % 100 * 100 + sales["northing"] // 400 % 100).astype(int).astype("str")
    ordered = jobs.appraise(config, sales.assign(parcel=block + "-" + sales["parcel"])).summary
    shuffled = jobs.appraise(config, sales).summary
    assert (ordered["location"], shuffled["location"]) == ("parcel order", "features")
    assert ordered["holdout"]["rmse"] < 0.85 * shuffled["holdout"]["rmse"]


def test_a_hundred_useless_columns_cost_little_and_rank_last():
    config, sales = town(1000)
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(1000, 100))).add_prefix("z").assign(street=rng.integers(300, size=1000))
    changes = {f"features.{name}": {} for name in noise} | {"features.street": {"type": "category"}}
    wide = jobs.appraise(override(config, changes), sales.join(noise))
    assert wide.summary["holdout"]["rmse"] < 1.1 * jobs.appraise(config, sales).summary["holdout"]["rmse"]
    assert set(wide["importance"]["feature"][:2]) == {"floor_area", "(location)"}
    assert wide["importance"]["share"].sum() == pytest.approx(1)
    assert b"What mattered" in wide.files["report.html"]
