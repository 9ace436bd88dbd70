"""Ids and joined records that must not be merged, lost or outlived."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

from hedonic_cli import jobs
from hedonic_cli.config import Config, load_config, override, validate
from hedonic_cli.plain import pack
from hedonic_cli.runs.migrations import model_2
from hedonic_cli.tables.composite import with_flags_as_numbers
from hedonic_cli.tables.files import read_table
from hedonic_cli.tables.joins import Joiner
from hedonic_cli.tables.table import Request
from tests.laws.markets import make
from tests.support import drafted, median_error, unpacked, warned

OFFICE = ("sales.csv", "parcels.csv", "buildings.csv")


def joined(records, days, **settings):
    """The area that a join gives key 1 on each of these days."""
    pd.DataFrame(records).to_csv("records.csv", index=False)
    join = {"path": "records.csv", "key": "key", "combine": {"area": "sum"}} | settings
    config = validate(Config, {"sales": {"price": "price", "date": "date"}, "joins": [join]}, Path.cwd())
    rows = read_table(pd.DataFrame({"key": 1, "date": days}), Request())
    return pd.to_numeric(Joiner(config).onto(rows, "own", "sales").cells["area"].to_pandas()).fillna(0).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_join_sums_the_parts_in_force_as_a_plain_loop_does(seed):
    rng = np.random.default_rng(seed)
    records = pd.DataFrame({"key": rng.integers(1, 3, 14), "card": rng.integers(1, 4, 14), "area": 2 ** np.arange(14)})
    records["since"] = rng.integers(2000, 2010, 14)
    records["until"] = pd.Series(records["since"] + rng.integers(1, 5, 14), dtype="Int64").where(rng.random(14) < 0.4)
    own = records[records["key"] == 1]
    years = range(own["since"].min(), 2016)
    expected = []
    for year in years:
        begun = own[own["since"] <= year]
        latest = begun[begun["since"] == begun.groupby("card")["since"].transform("max")]
        expected.append(latest["area"][latest["until"].fillna(9999) > year].sum())
    days = [f"{year}-06-01" for year in years]
    assert joined(records, days, as_of="since", part="card", until="until") == expected


def test_a_filter_ends_a_history_and_a_snapshot_that_lacks_a_key_does_too():
    records = {"key": [1, 1, 2, 1], "year": [2020, 2021, 2022, 2023], "area": [5, 6, 7, 8], "use": list("hshh")}
    days = [f"{year}-06-01" for year in records["year"]]
    assert joined(records, days, as_of="year") == [5, 6, 6, 8]
    assert joined(records, days, as_of="year", snapshots=True) == [5, 6, 0, 8]
    assert joined(records, days, as_of="year", keep={"use": {"in": ["h"]}}) == [5, 0, 0, 8]


def test_units_f_and_n_are_two_homes():
    unpacked("unit_letters_merge")
    values = jobs.appraise("config.yaml")["values"]
    assert values.loc[values["override_reason"].notna(), "unit"].tolist() == ["F"]
    result = jobs.appraise("joined.yaml")
    assert result["properties"]["property_id"].nunique() == 432
    assert result["properties"]["feature:floor_area"].tolist() == pd.read_csv("roll.csv")["floor_area"].tolist()


def test_a_model_that_knows_units_as_flags_still_finds_the_homes_that_sold():
    unpacked("unit_letters_merge")
    config = load_config("config.yaml", ["appraise.overrides=null"])

    def as_then(name):
        table = pd.read_csv(name)
        return table.assign(unit=with_flags_as_numbers(table["unit"]))

    then = jobs.appraise(config, as_then("sales.csv"), as_then("roll.csv"))
    valuer = then.records["model"]
    record = pack(valuer)
    domain = record.document["guard"].pop("domain")
    record.document["domain"] = {"ranges": {}} | domain
    record.document["guard"] |= {name: domain[name] for name in ("extents", "price_sd", "reach", "free", "most")}
    model_2.upgrade(record)
    assert record.document["guard"]["ids_have_flags"]

    then.records["model"] = replace(valuer, guard=replace(valuer.guard, ids_have_flags=True))
    np.testing.assert_allclose(jobs.value(then, "roll.csv")["values"]["value"], then["values"]["value"])


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("as_of_drops_older_buildings", "part"),
        ("demolished_keeps_house", "snapshots"),
        ("no_building_valued_as_house", "required"),
        ("combine_sums_copies_and_codes", "distinct"),
    ],
)
def test_init_writes_the_key_that_an_old_config_is_warned_to_add(name, key):
    unpacked(name)
    assert warned(jobs.appraise("config.yaml"), f"`{key}: ")
    config = drafted(*OFFICE)
    assert getattr(config.joins[1], key)
    result = jobs.appraise(config)
    assert not warned(result, "give the join")
    values = result["values"].set_index("pin")
    buildings = pd.read_csv("buildings.csv").drop_duplicates()
    if key == "snapshots":
        buildings = buildings[buildings["roll_year"] == buildings["roll_year"].max()]
    has_building = values.index.isin(buildings["pin"])
    assert (values["value"].notna() == has_building).all()
    assert values["flags"][~has_building].str.contains("no record in buildings.csv").all()
    if key == "part":
        assert float(values["floor_area"]["P00460"]) == 246


def test_codes_and_text_are_blanks_before_they_are_combined():
    unpacked("combine_sums_copies_and_codes")
    buildings = pd.read_csv("buildings.csv").drop_duplicates()
    buildings.assign(floor_area=buildings["floor_area"].replace(10, "No dat")).to_csv("buildings.csv", index=False)
    result = jobs.appraise("config.yaml")
    found = result["properties"].set_index("property_id")
    areas = (
        buildings["floor_area"].mask(buildings["floor_area"].isin([10, 999])).groupby(buildings["pin"]).sum(min_count=1)
    )
    np.testing.assert_allclose(found["feature:floor_area"], areas[found.index])
    assert found["feature:year_built"].min() > 1800
    assert warned(result, "such as No dat")


def test_a_parcel_is_placed_on_its_largest_outline():
    unpacked("sliver_outline_wins")
    values = jobs.appraise("config.yaml")["values"]
    assert shapely.area(shapely.from_wkb(values["geometry"].to_numpy(object))).min() > 10


def test_homes_sold_off_plan_at_full_price_are_used():
    unpacked("off_plan_sales_dropped")
    result = jobs.appraise("config.yaml")
    assert result.summary["rejected_by_reason"].get("sold before the house was built", 0) < 4
    assert median_error(result["values"].nlargest(40, "year_built")) < 0.1


def test_a_table_of_parcels_with_a_history_is_the_roll_with_each_parcel_once():
    market = make("houses", sales=300)
    market.sales[["parcel", "sold", "price"]].to_csv("sales.csv", index=False)
    parcels = market.roll.drop(columns="true_value").rename(columns={"parcel": "pid"})
    history = [parcels.assign(tax_year=2020), parcels.assign(tax_year=2021, area=parcels["area"] + 1)]
    pd.concat(history).to_csv("parcels.csv", index=False)
    found = jobs.appraise(drafted("sales.csv", "parcels.csv"))["properties"]
    assert found["property_id"].tolist() == parcels["pid"].tolist()
    assert found["feature:area"].tolist() == (parcels["area"] + 1).tolist()


def test_once_keeps_the_last_sale_of_each_property(tmp_path):
    market = make("houses", sales=300)
    values = jobs.appraise(override(market.config(tmp_path), {"appraise.once": True}), market.sales)["values"]
    assert sorted(values["sold"]) == sorted(market.sales.groupby("parcel")["sold"].max())


def test_a_roll_of_unsold_flats_raises_no_alarm_about_its_ids(tmp_path):
    market = make("flats")
    one_sale_each = market.sales.drop_duplicates("block")
    sales = pd.concat([one_sale_each, make("houses").sales[:200].assign(parcel=lambda t: "9" + t["parcel"])])
    result = jobs.appraise(market.config(tmp_path), sales)
    unsold = market.roll[~market.roll["parcel"].isin(sales["parcel"])]
    assert not warned(jobs.value(result, unsold), "No id matches")
    assert warned(jobs.value(result, unsold.assign(parcel="P" + unsold["parcel"])), "No id matches")
