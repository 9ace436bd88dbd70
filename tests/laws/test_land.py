"""What holds of land values in any market. In each, a home is worth its land and its building together."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.pipeline.sites import has_flag
from tests.support import configure, hedonic, on_disk, warned

PLACES = ["points", "regions"]
LAST_DAY = pd.Timestamp("2023-12-31")
LAND_NOISE = 0.2


def parcels(count, random):
    xy = random.uniform(0, 3000, (count, 2)).round(1)
    cell = (xy // 500).astype(int)
    middle = 500 * cell + 250
    location = 0.45 * np.sin(middle[:, 0] / 700) + 0.35 * np.cos(middle[:, 1] / 500)
    table = pd.DataFrame({"parcel": [f"P{n}" for n in random.permutation(count)], "x": xy[:, 0], "y": xy[:, 1]})
    table["hood"] = [f"H{column}{row}" for column, row in cell]
    table["lot"] = random.lognormal(6.2, 0.4, count).round()
    table["floor"] = random.lognormal(4.8, 0.25, count).round()
    table["true_land"] = 100_000 * np.exp(location) * (table["lot"] / 500) ** 0.5
    return table.assign(use=np.where(np.arange(count) % 10, "house", "lot"))


@cache
def town(place, sold=1000):
    """Its config, its sales and its roll."""
    random = np.random.default_rng(1)
    roll = parcels(2400, random)
    is_lot = roll["use"] == "lot"
    roll["floor"] = roll["floor"].mask(is_lot)
    roll["true_value"] = roll["true_land"] + 1500 * roll["floor"].fillna(0)
    days = random.integers(0, 1000, sold)
    noise = random.normal(0, np.where(is_lot[:sold], LAND_NOISE, 0.06))
    price = roll["true_value"][:sold] * np.exp(noise - 0.05 * days / 365)
    sales = roll[:sold].assign(price=price.round(), sold=LAST_DAY - pd.to_timedelta(days, "D"))
    settings = {
        "sales": {"price": "price", "date": "sold", "property_id": "parcel"},
        "features": {"floor": {"transform": "log"}, "lot": {"transform": "log"}},
        "land": {"area": "lot", "vacant": {"use": {"in": ["lot"]}}},
        "valuation_date": "2023-12-31",
    }
    where = {"sales.x": "x", "sales.y": "y", "sales.crs": "planar"} if place == "points" else {"regions": ["hood"]}
    return configure(settings, where | {"sales.keep": {"use": {"in": ["house"], "roll": True}}}), sales, roll


@cache
def run(place):
    return jobs.appraise(*town(place))


def values(place, roll, **options):
    return jobs.value(run(place), roll, **options)["values"]


def unsold(place, count=200):
    return town(place)[2][1000:].query("use == 'house'")[:count].reset_index(drop=True)


@pytest.mark.parametrize("place", PLACES)
def test_the_true_land_values_are_found_under_houses_too(place):
    roll = town(place)[2]
    errors = np.log(run(place)["values"]["land_value"] / roll["true_land"])
    for _, own in errors.groupby(roll["use"]):
        assert abs(own.median()) < 0.05
        assert own.abs().median() < 0.12


@pytest.mark.parametrize("place", PLACES)
def test_a_lots_interval_holds_and_its_value_is_all_land(place):
    lots = run(place)["values"][1000:].query("use == 'lot'")
    prices = lots["true_land"].astype(float).to_numpy() * np.random.default_rng(0).lognormal(
        0, LAND_NOISE, (20, len(lots))
    )
    assert 0.84 < np.mean((lots["lower"].to_numpy() < prices) & (prices < lots["upper"].to_numpy())) < 0.96
    assert (lots["land_value"] == lots["value"]).all()
    assert (lots["building_value"] == 0).all()
    assert len(run(place)["land_holdout"]) == 100
    cod = run(place)["land_ratios"].query("by == 'all' and statistic == 'cod'").iloc[0]
    assert 15 < cod["estimate"] < 25
    assert cod["standing"] == "within"


@pytest.mark.parametrize("place", PLACES)
def test_land_does_not_depend_on_what_stands_on_it(place):
    homes = town(place)[2].query("use == 'house'")[::7]
    as_built = values(place, homes)
    for other in (homes.assign(floor=homes["floor"] * 2), homes.assign(use="lot", floor=np.nan, parcel="new")):
        np.testing.assert_allclose(values(place, other)["land_value"], as_built["land_value"])


@pytest.mark.parametrize("place", PLACES)
def test_land_rises_with_the_lot_at_a_falling_rate(place):
    sizes = np.linspace(20, 20_000, 12)
    lots = unsold(place, 20).assign(use="lot")
    land = np.array([values(place, lots.assign(lot=size))["land_value"] for size in sizes])
    assert (np.diff(land, axis=0) > 0).all()
    assert (np.diff(land, 2, axis=0) < 0).all()


@pytest.mark.parametrize("place", PLACES)
def test_a_value_is_the_same_in_any_file_and_from_a_saved_run(place):
    roll = town(place)[2]
    jobs.save(run(place), "run")
    columns = ["value", "upper", "land_value", "building_value"]
    for rows in (slice(None), slice(0, 1), slice(1, 2), slice(1500, 1530)):
        np.testing.assert_allclose(
            jobs.value("run", roll[rows])["values"][columns], run(place)["values"][columns][rows]
        )


def test_vacant_sales_move_no_homes_value_and_no_lot_sees_its_own_price():
    config, sales, roll = town("points")
    dearer = jobs.appraise(config, sales.assign(price=sales["price"] * np.where(sales.index == 10, 1.5, 1)), roll)
    without = jobs.appraise(override(config, {"land": None}), sales, roll)
    is_home = roll["use"] == "house"
    for other in (dearer, without):
        assert other["values"]["value"][is_home].tolist() == run("points")["values"]["value"][is_home].tolist()
    assert dearer["values"]["value"][10] == pytest.approx(run("points")["values"]["value"][10], rel=0.005)
    assert run("points")["comparables"].query("row == 11")["sale_row"].ne(11).all()


def test_a_wild_vacant_price_is_screened_but_tested():
    config, sales, roll = town("points")
    wild = jobs.appraise(config, sales.assign(price=sales["price"] * np.where(sales.index == 20, 15, 1)), roll[:200])
    assert wild["land_rejected"]["row"].tolist() == wild["land_holdout"].query("screened")["row"].tolist() == [21]
    np.testing.assert_allclose(wild["values"]["land_value"], run("points")["values"]["land_value"][:200], rtol=0.05)


def test_a_local_correction_comes_only_where_lots_part_from_houses():
    config, sales, roll = town("points")
    assert not run("points").summary["land"]["local_correction"]
    factor = np.where((roll["x"] > 1000) & (roll["x"] < 2000) & (roll["use"] == "lot"), 2.2, 1)
    result = jobs.appraise(config, sales.assign(price=sales["price"] * factor[:1000]), roll)
    assert result.summary["land"]["local_correction"]
    errors = np.log(result["values"]["value"] / (roll["true_land"] * factor))[roll["use"] == "lot"]
    assert errors.abs().median() < 0.17


def test_a_feature_of_the_site_is_priced():
    config, sales, roll = town("points")
    is_wet = (roll.index // 10) % 3 == 0
    price = sales["price"] * np.where(is_wet[:1000] & (sales["use"] == "lot"), 0.6, 1)
    config = override(config, {"land.features": {"soil": {"type": "category"}}})
    soil = np.where(is_wet, "wet", "dry")
    result = jobs.appraise(config, sales.assign(price=price, soil=soil[:1000]), roll.assign(soil=soil))
    gaps = np.log(result["values"]["land_value"] / roll["true_land"]).groupby(is_wet).median()
    assert gaps[True] - gaps[False] == pytest.approx(np.log(0.6), abs=0.12)


def test_the_parts_add_up_after_rounding_overrides_and_the_cap(tmp_path):
    config, sales, roll = town("points")
    overridden = {"parcel": roll["parcel"][:3], "value": [77_777, 50_001, 900_001], "reason": "seen"}
    pd.DataFrame(overridden).to_csv("own.csv", index=False)
    changes = {"appraise.round_to": 1000, "appraise.overrides": "own.csv", "land.max_share": 0.5}
    path = on_disk(tmp_path, override(config, changes), sales)
    hedonic("appraise", path, "--out", "run")
    found = pd.read_parquet("run/values.parquet")
    assert len(found) == len(sales)
    assert (found["land_value"] + found["building_value"] == found["value"]).all()
    assert found["land_value"][:2].tolist() == [77_777, 25_000]
    homes = found[found["use"] == "house"]
    assert (homes["land_value"] % 1000 == 0).all()
    assert (homes["land_value"] <= homes["value"] / 2).all()
    is_capped = has_flag(homes, "land_capped")
    assert is_capped.tolist() == (homes["site_value"] > homes["value"] / 2).tolist()
    report = (tmp_path / "run" / "report.html").read_text()
    assert f"For {is_capped.sum():,} homes" in report
    assert "cannot prove the value of land under houses" in report
    assert "The value of a standard lot" in report
    hedonic("verify", "run")

    hedonic("explain", "run", "--row", 11, "--row", 3, "--out", "pages")
    lot, home = ((tmp_path / "pages" / f"{roll['parcel'][n]}.html").read_text() for n in (10, 2))
    assert "From a typical lot" in lot
    assert "Comparable sales" in lot
    assert f"the land is <strong>{found['land_value'][2]:,.0f}</strong>" in home
    review = jobs.appraise(override(jobs.load_config(path), {"appraise.previous": "run"}))
    assert review["changes"]["change"].abs().max() == 0


def test_flats_and_homes_without_a_lot_get_the_usual_share():
    config, sales, _ = town("points")
    homes = unsold("points")
    flats = homes.assign(use="flat", lot=20_000.0, floor=homes["floor"] / 2)
    changes = {"land.flats": {"use": {"in": ["flat"]}}, "sales.keep": {}}
    result = jobs.appraise(override(config, changes), sales, pd.concat([flats, homes.assign(lot=np.nan)]))["values"]
    assert has_flag(result, "land_by_share").all()
    shares = result["land_value"] / result["value"]
    assert shares.median() == pytest.approx((homes["true_land"] / homes["true_value"]).median(), abs=0.05)
    assert shares.max() < 0.65


@pytest.mark.parametrize("place", PLACES)
def test_with_too_few_vacant_sales_the_office_gives_a_share(place):
    config, sales, roll = town(place)
    sales = sales[(sales["use"] == "house") | (sales.index < 50)]
    with pytest.raises(InputError, match=r"of which 5 can be used.*land\.share"):
        jobs.appraise(config, sales, roll)
    result = jobs.appraise(override(config, {"land.share": 0.3}), sales, roll)
    found = result["values"]
    assert found["value"].notna().all()
    assert (found["land_value"] / found["value"])[roll["use"] == "house"].median() == pytest.approx(0.3, abs=0.02)
    assert "The level of land values is untested" in result.files["report.html"].decode()
    assert "untested" in jobs.explain(result, rows=[1501]).files[f"{roll['parcel'][1500]}.html"].decode()


def test_a_rule_for_dwellings_gives_way_and_a_verdict_does_not():
    config, sales, roll = town("points")
    sales = sales.assign(floor=sales["floor"].fillna(0), good=sales.index % 20 > 0)
    changes = {"sales.keep": {"floor": {"min": 20}, "good": {"in": [True]}}, "land.vacant": {"floor": {"max": 0}}}
    result = jobs.appraise(override(config, changes), sales, roll[:100])
    assert result.summary["land"]["sales"] == 50
    assert result.summary["land"]["lots"] == 10
    assert not warned(result, "faults")


def test_a_house_with_a_gap_in_its_record_is_no_vacant_lot():
    config, sales, roll = town("regions")
    sales, roll = (table.assign(rooms=(table["floor"] / 25).round()) for table in (sales, roll[:40]))
    gappy = roll.assign(floor=np.nan, use=None)
    for rule in ({"use": {"not_in": ["house"]}}, {"floor": {"max": 0}}):
        by_rule = override(config, {"land.vacant": rule, "features.rooms": {}, "sales.keep": {}})
        found = jobs.appraise(by_rule, sales, gappy)["values"]
        assert not has_flag(found, "vacant_lot")[roll["use"] == "house"].any()
    assert has_flag(found, "vacant_by_blank")[roll["use"] == "lot"].all()


def test_a_few_sales_show_that_a_zone_may_not_be_built_on():
    config, sales, roll = town("regions")
    sales, roll = (table.assign(zone=np.where(table.index % 100, "homes", "marsh")) for table in (sales, roll))
    sales["price"] *= np.where(sales["zone"] == "marsh", 0.1, 1)
    found = jobs.appraise(override(config, {"land.features.zone.type": "category"}), sales, roll)["values"]
    ratios = (found["land_value"] / roll["true_land"]).groupby(roll["zone"]).median()
    assert ratios.tolist() == pytest.approx([1, 0.1], rel=0.2)


def test_flats_do_not_lower_the_land_of_the_houses_among_them():
    config, sales, roll = town("regions")

    def with_flats(table):
        is_flat = (table["x"] > 1500) & (table.index % 4 > 0) & (table["use"] == "house")
        return table.assign(flat=is_flat, **table.filter(["price"]).mul(np.where(is_flat, 0.5, 1), axis=0))

    flats = override(config, {"features.flat": {}, "land.flats": {"flat": {"in": [True]}}})
    found = jobs.appraise(flats, with_flats(sales), with_flats(roll))["values"].query("x > 1500 and use == 'house'")
    of_houses, of_flats = (found["land_value"] / found["value"]).groupby(found["flat"]).median()
    assert of_flats == pytest.approx(of_houses, rel=0.1)


def test_a_published_schedule_values_no_lot_as_a_house():
    config, sales, roll = town("regions")
    run = jobs.appraise(override(config, {"appraise.model": "schedule", "sales.keep": {}}), sales, roll)
    found = jobs.value(jobs.publish(run), roll, settings=["appraise.round_to=1"])["values"]
    np.testing.assert_allclose(found["value"], run["values"]["value"].where(roll["use"] == "house"), atol=0.5)


def test_a_page_does_not_set_a_new_house_against_its_lots_price_nor_a_cleared_lot_against_its_house():
    config, sales, roll = town("regions")
    jobs.save(run("regions"), "before")
    swapped = roll[:2].assign(use=["house", "lot"], floor=[120, np.nan])
    result = jobs.appraise(override(config, {"appraise.previous": "before"}), sales, swapped)
    built, cleared = jobs.explain(result, rows=[1, 2]).files.values()
    assert b"Sold as a vacant lot" in built
    assert b"Sold with a building" in cleared
    assert b"last ordinary sale" not in built + cleared
    assert result["changes"]["change_model"].isna().all()


@pytest.mark.parametrize("gain", [0.12, -0.12])
def test_land_that_parts_from_the_homes_is_followed(gain):
    config, sales, roll = town("points")
    years = (sales["sold"] - LAST_DAY).dt.days / 365
    parted = sales.assign(price=sales["price"] * np.exp(gain * years * (sales["use"] == "lot")))
    found = jobs.appraise(config, parted, roll)["values"]
    assert (found["site_value"] / roll["true_land"]).median() == pytest.approx(1, abs=0.09)
