"""Files whose names do not say what `init` needs to know, so that it must try its doubts on the data."""

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from tests.laws.markets import make
from tests.support import drafted, unpacked, warned


def draft_of(name, *settings):
    unpacked(name)
    return drafted("sales.csv", settings=settings)


def draft_for(sales, *settings):
    sales.to_csv("sales.csv", index=False)
    return drafted("sales.csv", settings=settings)


def houses(**changes):
    """Sales with plain names, and none of the truth."""
    return make("houses", **{"sales": 900} | changes).sales.drop(columns="noise")


@pytest.mark.parametrize(
    ("name", "source", "property_id"),
    [
        ("fine_region_dropped", "neighbourhood", None),
        ("address_is_a_district", "Address", None),
        ("postcode_as_property_id", "postcode", None),
        ("database_id_beats_parcel_number", "Taxkey", "Taxkey"),
        ("centroid_points_self_test", "neighbourhood", None),
    ],
)
def test_the_location_is_never_lost(name, source, property_id):
    config = draft_of(name)
    (region,) = config.regions
    assert (config.extract[region].column if config.extract else region) == source
    assert config.sales.property_id == property_id
    assert set(config.features) == {"floor_area", "year_built"}
    result = jobs.appraise(config)
    nowhere = {"regions": [], "sales.property_id": None, "sales.x": None, "sales.y": None}
    placeless = jobs.appraise(override(config, nowhere))
    assert result.summary["holdout"]["mdape"] < 0.8 * placeless.summary["holdout"]["mdape"]
    assert 0.12 < len(result["holdout"]) / result.summary["rows_used"] < 0.28
    assert warned(placeless, "no term for location")
    assert not warned(result, "no term for location")


def test_an_extract_serves_a_roll_and_an_index():
    config = draft_of("postcode_as_property_id")
    result = jobs.appraise(config)
    again = jobs.value(result, "sales.csv")["values"]
    np.testing.assert_allclose(again["value"], result["values"]["value"])
    assert again["postcode_part"].tolist() == [code.split()[0] for code in again["postcode"]]
    quarterly = override(config, {"index": {"frequency": "quarter", "methods": ["time_dummy"]}})
    assert not warned(jobs.index(quarterly), "no term for location")
    assert warned(jobs.index(override(quarterly, {"regions": []})), "no term for location")
    with pytest.raises(InputError, match=r"extract\.postcode_part\.pattern"):
        jobs.check(override(config, {"extract.postcode_part.pattern": "(["}))


def test_regions_that_subdivide_the_points_give_the_location():
    sales = houses()
    sales[["x", "y"]] = sales.groupby("district")[["x", "y"]].transform("mean").round()
    result = jobs.appraise(draft_for(sales.drop(columns="parcel")))
    assert result.summary["location"] == "regions"
    assert result.summary["holdout"]["mdape"] < 9
    assert len(jobs.explain(result, rows=[1]).files) == 1


@pytest.mark.parametrize("name", ["price_not_named", "leak_warning_silent"])
def test_the_price_is_found_by_its_contents(name):
    config = draft_of(name)
    assert config.sales.price == "PAID"
    assert config.sales.property_id is None
    assert "je_qm" not in config.features


def test_a_leak_is_warned_of_though_some_rows_have_zeros():
    config = override(draft_of("leak_warning_silent"), {"features.je_qm": {}})
    assert warned(jobs.check(config), "determine the price")


def test_columns_with_no_names_to_go_by():
    sales = houses().drop(columns=["x", "y", "parcel"])
    sales = sales.assign(price=sales["price"].round(-2), each=(sales["price"] / sales["area"]).round(1))
    letters = {name: f"列{number}" for number, name in enumerate(sales)}
    config = draft_for(sales.rename(columns=letters))
    assert (config.sales.price, config.sales.date) == (letters["price"], letters["sold"])
    assert letters["block"] in config.regions
    assert letters["area"] in config.features
    assert letters["each"] not in config.features


def test_the_rest_is_drafted_around_the_columns_that_are_given():
    sales = houses()
    sales = sales.assign(asked=(sales["price"] * 1.1).round(-3), listed=sales["sold"] - pd.Timedelta(days=40))
    config = draft_for(sales, "sales.price=Asked", "sales.date=listed", "regions=[district]", "sales.property_id=null")
    assert (config.sales.price, config.sales.date, config.sales.property_id) == ("asked", "listed", None)
    assert config.regions == ["district"]
    assert "price" not in config.features
    with pytest.raises(InputError, match="no column 'cost'"):
        draft_for(sales, "sales.price=cost")


def test_one_house_gets_one_value_whatever_its_deed():
    values = jobs.value(jobs.appraise(draft_of("sale_terms_as_features")), "roll.csv")["values"]
    assert values["value"].nunique() == 1


def test_what_is_known_only_after_the_sale_is_left_out_whatever_it_is_called():
    sales = houses()
    rng = np.random.default_rng(0)
    bidding = rng.normal(0, 0.05, len(sales))
    sales = sales.assign(
        q1=sales["price"].round(-3), q2=(100 * bidding).round(), q3=rng.choice(list("abc"), len(sales))
    )
    sales["price"] = (sales["price"] * np.exp(bidding + 0.05 * (sales["q3"] == "a"))).round()
    assert set(draft_for(sales).features) - {"block"} == {"area", "lot", "grade", "age", "kind", "finish"}


def test_the_prices_say_which_validity_codes_are_bad():
    assert draft_of("validity_code_zero").sales.keep["SaleValidityCode"].not_in == ["12", "4", "7"]


def test_nineteen_codes_of_which_most_rows_have_a_bad_one():
    sales = houses(sales=1700)
    rng = np.random.default_rng(0)
    code = np.where(rng.random(len(sales)) < 0.35, 7, rng.integers(0, 19, len(sales)))
    is_bad = ~np.isin(code, [3, 7])
    sales["price"] = (sales["price"] * np.exp(is_bad * rng.normal(-0.4, 0.4, len(sales)))).round()
    assert sorted(draft_for(sales.assign(ValidityID=code)).sales.keep["ValidityID"].one_of) == ["3", "7"]


def test_resales_are_no_bad_sales_for_being_cheaper_than_new_homes():
    sales = houses()
    is_new = sales.index % 2 == 0
    sales = sales.assign(
        price=(sales["price"] * (1 + 0.2 * is_new)).round(), sale_type=np.where(is_new, "New", "Resale")
    )
    assert not draft_for(sales).sales.keep


def test_houses_sold_by_plot_area_are_houses():
    assert not draft_of("plot_area_houses_refused").sales.keep


def test_a_class_code_is_a_category_to_check():
    assert draft_of("class_code_called_id").features["LandUseID"].type == "category"
    assert warned(jobs.init("sales.csv"), "not dwellings")


def test_typos_leave_an_area_a_number():
    assert draft_of("area_as_category").features["Area"].transform == "log"


@pytest.mark.parametrize("name", ["ranges_in_a_number", "zero_point_not_valued", "lot_size_one_screened"])
def test_odd_cells_cost_no_value_and_no_sale(name):
    summary = jobs.appraise(draft_of(name)).summary
    assert summary["valued"] == summary["properties"] == 390
    assert summary["rows_used"] >= 385


def test_a_range_is_its_midpoint_and_other_text_a_flagged_blank():
    result = jobs.appraise(draft_of("ranges_in_a_number"))
    roll = pd.read_csv("sales.csv").iloc[[0] * 30].drop(columns="sale_price")
    valued = jobs.value(result, roll.assign(floor_area=["100", "90 - 110", *["large"] * 28]))
    values = valued["values"]
    assert values["value"][0] == values["value"][1]
    assert values["value"].notna().all()
    assert values["flags"][2:].str.contains("imputed:floor_area").all()
    assert warned(valued, "is no number in 28 rows")


def test_a_quarter_is_the_date():
    config = draft_of("quarter_not_a_date")
    assert config.sales.date == "tx_period"
    assert set(config.features) == {"floor_area", "year_built"}


def test_dates_of_the_republic_under_a_second_header():
    sales = houses()
    dates = [f"{day.year - 1911}{day:%m%d}" for day in sales["sold"]]
    second_header = pd.DataFrame([[f"the {name}" for name in sales]], columns=sales.columns)
    checked = jobs.check(draft_for(pd.concat([second_header, sales.assign(sold=dates)])))
    assert checked.summary["last_sale"] == "2023-12-31"
    assert checked["rejected"]["reason"][0] == "a second header"


def test_a_date_that_many_sales_lack_is_not_theirs():
    sales = houses()
    months = sales.pop("sold").dt.strftime("%Y%m")
    registered = (
        pd.Series("2024-02-01", sales.index).where(sales.index % 3 > 0).mask(sales.index % 3 == 1, "2024-03-15")
    )
    assert draft_for(sales.assign(**{"등기": registered, "계약": months})).sales.date == "계약"


def test_a_buildings_id_is_joined_by_the_flats_number():
    sales = houses()
    sales[["property_id", "unit_number"]] = sales.pop("parcel").str.split("-", expand=True)
    sales["property_id"] += "/" + (sales["unit_number"].astype(int) // 4).astype(str)
    assert draft_for(sales).sales.property_id == ["property_id", "unit_number"]


@pytest.mark.parametrize(("paid", "asked"), [("PAID", "asking_price"), ("Koopsom", "Vraagprijs")])
def test_an_asking_price_is_not_the_price(paid, asked):
    sales = houses()
    sales[asked] = (sales["price"] * np.random.default_rng(0).normal(1.08, 0.04, len(sales))).round(-3)
    config = draft_for(sales.rename(columns={"price": paid}))
    assert config.sales.price == paid
    assert asked not in config.features


def test_no_function_of_the_price_is_a_feature():
    sales = houses()
    middle = sales["price"].median()
    made = {
        "SDLT": 0.05 * np.maximum(sales["price"] - middle, 0),
        "pctile": sales["price"].rank(pct=True).round(2),
        "jumbo": np.where(sales["price"] > middle, "Y", "N"),
    }
    assert set(draft_for(sales.assign(**made)).features) == set(draft_for(sales).features)


def cheapened(name, every):
    sales = houses()
    is_cheap = sales.index % every == 0
    return sales.assign(price=sales["price"] * np.where(is_cheap, 0.65, 1), **{name: np.where(is_cheap, "Y", "N")})


@pytest.mark.parametrize(("name", "every"), [("foreclosure", 3), ("short_sale", 8), ("verwandt", 8)])
def test_distressed_sales_are_kept_out_however_many(name, every):
    config = draft_for(cheapened(name, every))
    assert name not in config.features
    assert jobs.check(config).summary["rows_used"] == pytest.approx(900 * (1 - 1 / every), abs=20)


def test_an_unknown_flag_on_cheap_sales_is_asked_about():
    cheapened("verwandt", 8).drop_duplicates("parcel").to_csv("sales.csv", index=False)
    assert warned(jobs.init("sales.csv"), "Check features.verwandt. Where it is 'Y', prices are 3")


def test_a_size_with_its_unit_is_a_number():
    sales = houses()
    sales["wohnflaeche"] = np.random.default_rng(0).integers(40, 200, len(sales))
    config = draft_for(sales.assign(wohnflaeche=sales["wohnflaeche"].astype("str") + " m²"))
    read = jobs.check(config)["sales"].sort_values("row")
    assert read["wohnflaeche_plain"].tolist() == sales["wohnflaeche"][read["row"] - 1].tolist()


def test_dates_in_milliseconds_and_prices_with_a_dash():
    sales = houses().assign(price=lambda table: table["price"].round(-3))
    plain = jobs.check(draft_for(sales))["sales"]
    sales["sold"] = sales["sold"].astype("datetime64[ms]").astype("int64")
    sales["price"] = [f"{price:,.0f}".replace(",", ".") + ",-" for price in sales["price"]]
    pd.testing.assert_frame_equal(jobs.check(draft_for(sales))["sales"][["date", "price"]], plain[["date", "price"]])


SPARE_ROWS = {
    "owners": lambda homes: [homes.assign(owner="A"), homes[::3].assign(owner="B")],
    "years": lambda homes: [homes.assign(Stand=year) for year in (2019, 2020, 2021)],
    "history": lambda homes: [homes.assign(status="Current"), homes[::3].assign(status="Historic", living_area=50)],
    "garages": lambda homes: [homes.assign(kind="Dwelling"), homes[::3].assign(kind="Garage", living_area=20)],
}


@pytest.mark.parametrize("kind", SPARE_ROWS)
def test_records_that_are_no_parts_of_a_home_are_not_added_to_it(kind):
    random = np.random.default_rng(0)
    homes = pd.DataFrame({"pid": [f"P{n}" for n in range(300)], "living_area": random.integers(60, 200, 300)})
    price = (2000 * homes["living_area"] * random.lognormal(0, 0.1, 300)).round(-3)
    homes[["pid"]].assign(sale_price=price, sale_date="2021-05-01").to_csv("sales.csv", index=False)
    pd.concat(SPARE_ROWS[kind](homes)).to_csv("buildings.csv", index=False)
    read = jobs.check(drafted("sales.csv", "buildings.csv"))["sales"].sort_values("row")
    assert read["living_area"].tolist() == homes["living_area"].tolist()
