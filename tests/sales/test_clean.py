import numpy as np
import pandas as pd
import pytest
from pyproj import Geod, Transformer

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from tests.support import cleaned, town


def in_crs(sales, crs):
    x, y = Transformer.from_crs("EPSG:32631", crs, always_xy=True).transform(sales["easting"], sales["northing"])
    return sales.assign(easting=x, northing=y)


def around(lon, lat, crs):
    config, sales = town(changes={"sales.crs": crs})
    lons = lon + (sales["easting"] - 500_000) / 1e5
    lats = lat + (sales["northing"] - 5_300_000) / 1e5
    x, y = Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform(lons, lats)
    return config, sales.assign(easting=x, northing=y), lons.to_numpy(), lats.to_numpy()


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:2926", "EPSG:32610"])
def test_distances_are_metres_on_the_ground_in_any_crs(crs):
    config, sales, lons, lats = around(-122.3, 47.6, crs)
    xy = jobs.check(config, sales)["sales"][["x", "y"]].to_numpy()
    true = Geod(ellps="WGS84").inv(lons[:-1], lats[:-1], lons[1:], lats[1:])[2]
    np.testing.assert_allclose(np.hypot(*np.diff(xy, axis=0).T), true, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("actual", "changes", "message"),
    [
        ("EPSG:4326", {"sales.crs": "EPSG:32610"}, "degrees, but"),
        ("EPSG:32610", {"sales.crs": "EPSG:4326"}, "metres or feet"),
        ("EPSG:4326", {"sales.x": "northing", "sales.y": "easting"}, "swapped"),
        ("EPSG:32610", {"sales.x": "northing", "sales.y": "easting"}, "swapped"),
        ("EPSG:32610", {"sales.crs": None}, "CRS is not known"),
        ("EPSG:32610", {"sales.crs": "EPSG:99999999"}, "not a known CRS"),
    ],
)
def test_a_wrong_crs_is_refused(actual, changes, message):
    sales = around(-122.3, 47.6, actual)[1]
    with pytest.raises(InputError, match=message):
        jobs.check(town(changes={"sales.crs": actual} | changes)[0], sales)


def test_swapped_names_are_refused_where_the_numbers_cannot_show_it():
    config, sales = town(changes={"sales.crs": "EPSG:4326", "sales.x": "lat", "sales.y": "lon"})
    with pytest.raises(InputError, match="swapped"):
        jobs.check(config, in_crs(sales, "EPSG:4326").rename(columns={"easting": "lon", "northing": "lat"}))


def test_keep_rules_list_what_they_leave_out_and_never_stop_the_run():
    rules = {
        "price": {"min": 300_000},
        "kind": {"in": ["Detached"]},
        "sold": {"max": "2016-06-30"},
        "grade": {"not_in": [5]},
    }
    config, sales = town(changes={"sales.keep": rules})
    result = jobs.check(config, sales)
    wanted = sales.query("price >= 300_000 and kind == 'detached' and sold <= '2016-06-30' and grade != 5")
    assert result["sales"]["row"].tolist() == (wanted.index + 1).tolist()
    assert set(result["rejected"]["kind"]) == {"keep"}
    assert len(result["rejected"]) == len(sales) - len(wanted) > 0.5 * len(sales)


def test_too_many_faults_stop_the_run_unless_allowed():
    config, sales = town(changes={"features.grade.missing": "reject"})
    sales.loc[:99, "grade"] = np.nan
    with pytest.raises(InputError, match=r"100 of 400.*grade is missing.*sales\.max_rejected"):
        jobs.check(config, sales)
    assert jobs.check(override(config, {"sales.max_rejected": 0.3}), sales).summary["rows_used"] == 300


def test_a_mistyped_year_does_not_become_the_last_sale():
    config, sales = town()
    sales.loc[5, "sold"] = pd.Timestamp("2061-03-01")
    assert jobs.check(config, sales)["rejected"].iloc[0].tolist() == [6, "the date is in the future", "screen"]
    config, _ = town(changes={"sales.screen": "none"})
    assert jobs.check(config, sales)["rejected"].iloc[0].tolist() == [6, "the date is far from all others", "fault"]


def test_look_alikes_are_duplicates_only_with_an_id():
    config, sales = town()
    twice = pd.concat([sales, sales[:1]])
    assert jobs.check(config, twice)["rejected"]["row"].tolist() == [401]
    without = jobs.check(town(changes={"sales.property_id": None})[0], twice)
    assert without.summary["rows_used"] == 401
    assert without["findings"].query("finding == 'look_alike'")["row"].tolist() == [1, 401]


def test_one_deed_and_one_day_are_listed_and_kept_unless_a_setting_says_otherwise():
    config, sales = town(changes={"sales.screen": "rules"})
    deed = sales[:1].assign(parcel="next door", easting=sales["easting"][0] + 15)
    sales = pd.concat([sales, deed, sales[1:2].assign(price=sales["price"][1] + 5000)], ignore_index=True)
    sales.loc[9, "price"] *= 100
    result = jobs.check(config, sales)
    found = result["findings"].groupby("finding")["row"].agg(list).to_dict()
    assert found == {"multi_parcel": [1, 401], "same_day": [2, 402], "implausible_price": [10]}
    assert result["rejected"].empty
    strict = town(changes={"sales.screen": "rules", "sales.multi_parcel": "reject", "sales.same_day": "reject"})[0]
    assert jobs.check(strict, sales)["rejected"]["row"].tolist() == [1, 2, 401, 402]


def test_the_order_of_the_rows_plays_no_part():
    config, sales = town()
    first = cleaned(config, sales).sales
    second = cleaned(config, sales.sample(frac=1, random_state=0)).sales
    pd.testing.assert_frame_equal(first.description(), second.description())
    np.testing.assert_array_equal(first.price, second.price)


@pytest.mark.parametrize(
    ("changes", "job", "message"),
    [
        ({"limits.columns": 5}, jobs.check, r"limits\.columns"),
        ({"limits.category_levels": 1}, jobs.fit_svc, r"limits\.category_levels"),
        ({"limits.periods": 50}, jobs.index, r"limits\.periods"),
        ({"limits.memory_gb": 0.001}, jobs.fit_svc, r"limits\.memory_gb"),
        ({"features.kind": {}}, jobs.check, "type: category"),
        ({"sales.keep": {"price": {"max": 1}}}, jobs.check, "No row"),
    ],
)
def test_limits_and_mistakes_name_their_setting(tmp_path, changes, job, message):
    config, sales = town(changes=changes | {"sales.path": "a.parquet"})
    sales.to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match=message):
        job(config)


def test_a_code_f_is_not_a_code_0():
    config, sales = town(changes={"sales.keep.code.not_in": ["0"]})
    assert jobs.check(config, sales.assign(code=["0", "F", "N", "00"] * 100)).summary["rows_used"] == 200
    assert jobs.check(config, sales.assign(code=["N", "Y", "Y", "Y"] * 100)).summary["rows_used"] == 300
