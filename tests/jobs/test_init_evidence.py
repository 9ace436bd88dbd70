"""`init` on files whose headers mislead, or say nothing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.support import fault, fault_table, hedonic, median_error, town

HONEST = {"floor_area", "lot_area", "age", "grade", "kind"}


def drafted(sales, *others):
    sales.to_csv("a.csv", index=False)
    hedonic("init", "a.csv", *others, "--out", "a.yaml", "--force")
    return jobs.load_config("a.yaml")


def checks():
    return [line for line in Path("a.yaml").read_text().splitlines()[1:] if "CHECK" in line]


def test_vacant_land_costs_no_feature_and_is_never_priced_as_a_house():
    config = fault("blank_for_vacant_land")
    assert {"living_area", "bedrooms", "year_built"} <= set(config.features)
    roll = fault_table("blank_for_vacant_land")
    roll.loc[roll["land_use"].eq("house").idxmax(), "land_use"] = "lighthouse"
    values = jobs.appraise(config, roll=roll)["values"]
    is_lot = values["flags"].str.contains("vacant_lot")
    assert (values["value"].notna() & ~is_lot).tolist() == roll["land_use"].eq("house").tolist()
    assert (values["value"][is_lot] / roll[config.sales.price][is_lot].astype(float)).median() == pytest.approx(
        1, abs=0.1
    )
    assert values.loc[values["value"].isna(), "flags"].str.contains("no sale of its land_use was fitted").all()


@pytest.mark.parametrize("name", ["na_means_none", "unpriced_not_valued"])
def test_every_row_is_valued(name):
    values = jobs.appraise(fault(name))["values"]
    assert len(values) == 400
    assert values["value"].notna().all()


def test_near_copies_crowd_nothing_out():
    assert {"condition", "year_built", "size_measure_a", "size_measure_n"} <= set(fault("feature_cap").features)


def test_only_the_price_per_foot_is_a_leak():
    config = fault("false_leak")
    distances = {"X3 distance to the nearest MRT station", "distance_to_city_center"}
    assert set(config.features) == {"SQUARE FEET", "bedrooms", "year_built"} | distances
    assert config.sales.price == "sale_price"


def test_ids_and_assessments_are_not_features():
    config = fault("ids_as_features")
    assert set(config.features) - {"street_direction"} == {"living_area", "bedrooms", "year_built"}
    assert config.regions == ["zip_code"]


def test_an_id_is_known_by_its_repeats():
    assert fault("missed_id").sales.property_id == "ASSETID"
    sales = town(1000)[1]
    assert drafted(sales.assign(kennung="K" + sales.pop("parcel"))).sales.property_id == "kennung"


def test_a_leak_that_the_user_adds_is_warned_of():
    config = fault("leak_unwarned")
    assert "per_foot" not in config.features
    assert not any("determine the price" in warning for warning in jobs.check(config).summary["warnings"])
    leaky = override(config, {"features.per_foot": {"transform": "log"}})
    for job in (jobs.check, jobs.appraise):
        (warning,) = [warning for warning in job(leaky).summary["warnings"] if "determine the price" in warning]
        assert "per_foot" in warning
        assert "living_area" in warning


def test_a_date_in_two_columns():
    config = fault("year_and_month")
    assert config.sales.date == ["YrSold", "MoSold"]
    assert not {"YrSold", "MoSold"} & set(config.features)
    assert jobs.check(config)["sales"]["date"].iloc[0] == pd.Timestamp("2022-11-01")


def test_a_date_with_a_weekday_and_a_zone():
    config = fault("date_contradiction")
    assert config.sales.date == "sale_date"
    assert jobs.check(config)["sales"]["date"].iloc[0] == pd.Timestamp("2022-11-07")


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("PERIOD", lambda sold: 100 * sold.dt.year + sold.dt.month),
        ("X1 transaction date", lambda sold: (sold.dt.year + sold.dt.day_of_year / 366).round(3)),
        ("wann", lambda sold: sold.dt.strftime("%d.%m.%Y")),
    ],
)
def test_other_forms_of_date(name, written):
    sales = town(400)[1]
    sold = sales.pop("sold")
    read = jobs.check(drafted(sales.assign(**{name: written(sold)})))["sales"]
    assert (read["date"] - sold[read["row"] - 1].to_numpy()).dt.days.abs().max() <= 31


def test_a_total_price_is_told_from_a_unit_price_by_the_numbers():
    sales = town(400)[1]
    price = sales.pop("price")
    config = drafted(sales.assign(price_a=price / sales["floor_area"], price_b=price / 1000))
    assert config.sales.price == "price_b"
    assert set(config.features) == HONEST


@pytest.mark.parametrize(("y", "x"), [("Lattitude", "Longtitude"), ("Breitengrad", "Längengrad"), ("c7", "c8")])
def test_coordinates_under_odd_names(y, x):
    sales = town(400)[1]
    degrees = {y: sales.pop("northing") / 111_000, x: sales.pop("easting") / 75_000}
    config = drafted(sales.assign(**degrees))
    assert (config.sales.x, config.sales.y, config.sales.crs) == (x, y, "EPSG:4326")


def test_without_points_a_region_is_where_prices_cluster():
    sales = town(2000)[1].drop(columns=["easting", "northing"])
    sales["post_round"] = np.random.default_rng(0).choice(list("abcdefgh"), len(sales))
    assert drafted(sales).regions == ["district", "neighbourhood"]


@pytest.mark.parametrize(("column", "good", "bad"), [("ValidSale", "Y", "N"), ("k9", "A", "X")])
def test_a_validity_flag_by_its_name_or_its_prices(column, good, bad):
    sales = town(1000)[1]
    rng = np.random.default_rng(0)
    invalid = rng.random(1000) < 0.2
    sales.loc[invalid, "price"] *= rng.choice([1e-5, 0.2, 0.5, 1], invalid.sum())
    config = drafted(sales.assign(**{column: np.where(invalid, bad, good)}))
    assert config.sales.keep[column].not_in == [bad]
    assert set(config.features) == HONEST


@pytest.mark.parametrize("labelled", [True, False])
def test_rents_are_not_sales(labelled):
    sales = town(1000)[1]
    is_rent = np.arange(1000) % 3 == 0
    sales.loc[is_rent, "price"] = (sales["price"] / 250).round()
    if labelled:
        sales["operacion"] = np.where(is_rent, "Alquiler", "Venta")
    rejected = jobs.check(drafted(sales))["rejected"].query("kind == 'keep'")
    assert rejected["row"].tolist() == (1 + np.flatnonzero(is_rent)).tolist()
    assert any("rents" in line for line in checks())


def test_distant_cities_are_markets():
    sales = town(600)[1]
    east = np.arange(600) % 2
    degrees = {"lon": sales.pop("easting") / 75_000 + 5 * east, "lat": sales.pop("northing") / 111_000}
    sales = sales.drop(columns=["district", "neighbourhood"]).assign(**degrees)
    assert drafted(sales.assign(ort=np.where(east, "Ost", "West"))).sales.market == "ort"
    assert drafted(sales).sales.market is None
    assert any("2 places far apart" in line for line in checks())


def test_sales_of_decades_ago_are_left_out():
    config = drafted(town(2000, years=35)[1])
    assert 2010 < config.sales.keep["sold"].min.year < 2016
    assert not drafted(town(2000, years=10)[1]).sales.keep


def test_an_untidy_office_from_its_three_tables_with_no_editing():
    hedonic("simulate", "office", "--sales", 1200, "--out", "o")
    hedonic("init", "o/sales.parquet", "o/parcels.parquet", "o/buildings.parquet", "--out", "a.yaml")
    config = jobs.load_config("a.yaml")
    assert config.joins[1].their_key == ["pid"]
    assert config.joins[1].combine == {"floor_area": "sum"}
    assert set(config.features) == {"floor_area", "lot_area", "year_built", "grade", "land_use"}
    assert set(config.sales.keep) == {"land_use", "qualified"}
    values = jobs.appraise(config)["values"]
    truth = pd.read_parquet("o/truth.parquet").set_index("parcel")["value"]
    values["true_value"] = values["parcel_id"].map(truth)
    assert len(values) == 2400
    homes = values[~values["flags"].str.contains("vacant_lot")]
    assert len(homes) < len(values)
    assert homes["value"].notna().tolist() == homes["true_value"].notna().tolist()
    assert median_error(homes.dropna(subset="value")) < 0.09


def test_a_yearly_record_is_drafted_with_as_of_and_a_stranger_is_refused():
    sales = town(400)[1]
    records = sales.drop(columns=["price", "sold"]).drop_duplicates("parcel")
    pd.concat([records.assign(roll_year=year) for year in (2014, 2016)]).to_csv("b.csv", index=False)
    (join,) = drafted(sales[["parcel", "price", "sold"]], "b.csv").joins
    assert (join.key, join.as_of, join.combine) == (["parcel"], "roll_year", {})
    records.assign(parcel="X" + records["parcel"]).to_csv("b.csv", index=False)
    assert "No column of" in hedonic("init", "a.csv", "b.csv", "--force", code=2).output


def test_a_size_is_no_leak_where_prices_are_in_thousands():
    sales = town(600)[1].rename(columns={"floor_area": "pinta"})
    assert "pinta" in drafted(sales.assign(price=sales["price"] / 1000)).features


def test_directions_are_drafted_where_names_and_prices_agree():
    rng = np.random.default_rng(0)
    sales = town(1500)[1].drop(columns="grade")
    scales = {
        "Grade": ["D", "C-", "C", "B", "B +", "A", "A+", "AA"],
        "Condition": ["Poor", "Fair", "Average", "Good", "Very Good"],
        "exterior_condition": [4, 3, 2, 1],
        "baths": [1, 2, 3],
        "bedrooms": [2, 3, 4],
    }
    for name, levels in scales.items():
        rank = rng.integers(len(levels), size=len(sales))
        sales[name] = np.array(levels)[rank]
        sales["price"] *= np.exp(0.04 * rank)
    sales["roof_quality"] = rng.choice(["A", "B", "C"], len(sales))
    sales["shed_area"] = rng.integers(5, 40, len(sales))
    sales["price"] *= np.exp(-0.01 * sales["shed_area"])
    sales.to_csv("a.csv", index=False)
    hedonic("init", "a.csv")
    features = jobs.load_config("a.yaml").features
    directions = {name: feature.direction for name, feature in features.items() if feature.direction}
    rising = ["floor_area", "lot_area", "Grade", "Condition", "baths"]
    assert directions == dict.fromkeys(rising, "up") | {"exterior_condition": "down"}
    assert [features[name].order for name in ("Grade", "Condition")] == [scales["Grade"], scales["Condition"]]
