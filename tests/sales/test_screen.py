"""The rules and the screen of prices, each on a clean town with one kind of bad row."""

import datetime

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.errors import InputError
from hedonic_cli.features.implausible import implausible_values
from hedonic_cli.pipeline.job import run_day
from hedonic_cli.sales.screen import rules
from hedonic_cli.sales.screen.prices import UNSUPPORTED
from tests.support import cleaned, configure, fault, fault_table, hedonic, on_disk, town

NO_IDS = {"sales.property_id": None}
NO_POINTS = {"sales.x": None, "sales.y": None, "sales.crs": None}


def left_out(config, sales, reason=None):
    """The positions of the rows that the rules screen."""
    rejected = cleaned(config, sales).rejected
    chosen = (rejected["kind"] == "screen") & (rejected["reason"] == reason if reason else True)
    return (rejected["row"][chosen] - 1).tolist()


def with_deed(sales, rows, price=None):
    sales.loc[rows, "price"] = price or sales.loc[rows, "price"].sum()
    sales.loc[rows, "sold"] = sales["sold"][rows[0]]
    return sales


@pytest.mark.parametrize("seed", range(1, 6))
def test_a_clean_town_loses_almost_nothing(seed):
    assert jobs.check(*town(1000, seed=seed)).summary["rows_rejected"] <= 10


@pytest.mark.parametrize("unit", [1, 1e-3, 15_000], ids=["dollars", "thousands", "rupiah"])
def test_tokens_are_found_in_any_currency_and_are_not_faults(unit):
    config, sales = town(600)
    tokens = np.arange(0, 600, 3)
    sales.loc[tokens, "price"] = np.resize([1, 10, 100, 5000, 0, np.nan], len(tokens))
    sales.loc[tokens, "grade"] = np.nan
    assert left_out(config, sales.assign(price=unit * sales["price"])) == tokens.tolist()


def test_unreadable_prices_still_count_towards_the_limit():
    config, sales = town()
    with pytest.raises(InputError, match="price is not a number"):
        cleaned(config, sales.assign(price=sales["price"].astype("str").mask(sales.index % 3 == 0, "ask")))


@pytest.mark.parametrize(("date", "every"), [("1900-01-01", 3), ("2070-01-01", 3), ("2005-06-01", 100)])
def test_far_dates_are_left_out_however_many_share_them(date, every):
    config, sales = town(600)
    sales.loc[::every, "sold"] = pd.Timestamp(date)
    assert left_out(config, sales) == list(range(0, 600, every))


def test_two_real_eras_are_both_kept():
    config, sales = town(600)
    sales.loc[:250, "sold"] -= pd.Timedelta(days=4000)
    assert left_out(config, sales, rules.STRAY_DATE) == []


def test_a_run_verifies_after_its_future_has_come(tmp_path):
    config, sales = town(200)
    token = run_day.set(datetime.date(2016, 10, 1))
    hedonic("check", on_disk(tmp_path, config, sales), "--out", "run")
    run_day.reset(token)
    assert (pd.read_parquet("run/rejected.parquet")["reason"] == rules.FUTURE).sum() > 10
    assert jobs.verify("run").summary["repeated"]


@pytest.mark.parametrize("changes", [{}, NO_IDS, NO_POINTS], ids=["ids", "no ids", "no points"])
@pytest.mark.parametrize("lots", [3, 12])
def test_a_scattered_deed_is_found(changes, lots):
    config, sales = town(800, changes=changes)
    rows = list(range(300, 300 + lots))
    assert left_out(config, with_deed(sales, rows), rules.DEED) == rows


def test_two_lots_on_one_point_are_a_deed_but_like_flats_are_not():
    config, sales = town(800, changes=NO_IDS)
    twins = sales.loc[[100] * 2 + [500] * 6].reset_index(drop=True)
    twins.loc[:1, "price"] *= 2
    twins["grade"] += [0, 1] * 4
    assert left_out(config, pd.concat([sales, twins], ignore_index=True)) == [800, 801]


def test_a_house_is_on_a_deed_even_if_the_lot_beside_it_cannot_be_read():
    config, sales = town(800)
    sales = with_deed(sales, [400, 401, 402])
    sales.loc[[401, 402], "sold"] = sales["sold"][400]
    changes = {"sales.keep.floor_area.min": 1}
    sales.loc[[401, 402], "floor_area"] = 0
    assert left_out(configure(config.model_dump(), changes), sales, rules.DEED) == [400]


@pytest.mark.parametrize("by_month", [False, True])
def test_round_prices_that_coincide_are_not_deeds(by_month):
    config, sales = town(3000, changes=NO_IDS)
    sales["price"] = sales["price"].round(-4)
    if by_month:
        sales["sold"] = sales["sold"].dt.to_period("M").dt.start_time
    assert sales.duplicated(["price", "sold"]).sum() > 100
    assert len(left_out(config, sales, rules.DEED)) <= 2


def test_a_sale_recorded_twice_counts_once_in_any_order():
    config, sales = town(300)
    again = sales.loc[[20, 30]].assign(sold=lambda rows: rows["sold"] + pd.to_timedelta([0, 12], "D"), lot_area=333.0)
    both = pd.concat([sales, again], ignore_index=True)
    assert len(left_out(config, both, rules.RECORDED_TWICE)) == 2
    assert 301 in left_out(config, both)
    forwards, backwards = (cleaned(config, frame).sales for frame in (both, both[::-1]))
    pd.testing.assert_frame_equal(forwards.features, backwards.features)


def test_a_lot_is_found_by_a_column_that_is_no_feature_and_a_presale_is_kept():
    config, sales = town(500)
    sales["YR_BUILT"] = sales["sold"].dt.year - sales["age"]
    sales.loc[[10, 20, 30], "YR_BUILT"] = 2016
    sales.loc[[10, 20], "price"] *= 0.3
    assert left_out(config, sales, rules.LOT) == [10, 20]


def with_new_estate(sales, size=20):
    """The houses nearest the first are built in the year of their sale. Also their positions."""
    distance = np.hypot(sales["easting"] - sales["easting"][0], sales["northing"] - sales["northing"][0])
    estate = sorted(distance.nsmallest(size).index)
    sales.loc[estate, "age"] = 0
    return sales.assign(YR_BUILT=sales["sold"].dt.year - sales["age"]), estate


@pytest.mark.parametrize("dropped", [[], ["YR_BUILT"]], ids=["year", "age"])
def test_lots_sold_in_the_year_of_building_do_not_support_each_other(dropped):
    config, sales = town(800)
    sales, estate = with_new_estate(sales)
    sales.loc[estate, config.regions] = sales.loc[0, config.regions].to_numpy()
    lots = estate[4:]
    sales.loc[lots, "price"] *= 0.2
    assert left_out(config, sales.drop(columns=dropped), rules.LOT) == lots


@pytest.mark.parametrize(("share", "noise"), [(0.5, 0.2), (0.65, 0), (1, 0.7)])
def test_new_houses_at_a_houses_price_are_no_lots(share, noise):
    config, sales = town(800)
    sales, estate = with_new_estate(sales, size=100)
    sales.loc[estate, "price"] *= share
    sales["price"] *= np.exp(np.random.default_rng(0).normal(0, noise, len(sales)))
    assert len(left_out(config, sales, rules.LOT)) <= 1


def test_a_cheap_new_district_in_an_old_town_is_kept():
    config, sales = town(800)
    sales["age"] += 10
    sales, estate = with_new_estate(sales, size=100)
    sales.loc[estate, "price"] *= 0.3
    assert left_out(config, sales, rules.LOT) == []


def test_a_cheap_region_is_not_judged_by_the_new_houses_across_its_border():
    config, sales = town(800, changes={"regions": ["quarter"]})
    sales, estate = with_new_estate(sales, size=100)
    sales["quarter"] = np.where(sales.index.isin(estate), "cheap", "dear")
    sales.loc[estate, "price"] *= 0.3
    assert left_out(config, sales, rules.LOT) == []


def test_a_flag_with_age_in_its_name_makes_no_home_new():
    config, sales = town(800, changes={"features.age_restricted": {}})
    _, quarter = with_new_estate(sales.copy(), size=100)
    sales["age"] = np.nan
    sales["age_restricted"] = (sales.index % 9 == 0).astype(float)
    sales.loc[quarter, "price"] *= 0.3
    assert left_out(config, sales, rules.LOT) == []


def test_an_index_does_not_take_back_lots_when_their_houses_sell():
    config, sales = town(800, changes={"index.frequency": "quarter"})
    sales, estate = with_new_estate(sales)
    sales.loc[estate[4:], "price"] *= 0.2
    assert rules.LOT in set(jobs.check(config, sales)["rejected"]["reason"])
    assert rules.LOT not in set(jobs.index(config, sales)["rejected"]["reason"])


def test_deeds_are_found_where_most_homes_are_new():
    config, sales = town(800)
    sales, block = with_new_estate(sales, size=40)
    for pair in np.reshape(block, (-1, 2)):
        sales.loc[pair, "price"] = sales["price"][pair].sum()
        sales.loc[pair, "sold"] = sales["sold"][pair[0]]
    is_new = sales.index % 3 > 0
    sales["YR_BUILT"] = sales["sold"].dt.year - np.where(is_new, 0, 20)
    assert len(set(left_out(config, sales, rules.DEED)) & set(block)) >= 36


@pytest.mark.parametrize(("feature", "value"), [("age", 9999), ("age", 1965), ("grade", 99), ("floor_area", 12_000)])
@pytest.mark.parametrize("screen", ["auto", "none"])
def test_one_impossible_value_does_not_widen_the_data(feature, value, screen):
    config, sales = town(300, changes={"sales.screen": screen})
    sales.loc[7, feature] = value
    result = jobs.fit_svc(config, sales)
    assert (8 in result["rejected"]["row"].tolist()) == (screen == "auto")
    halfway = sales[:1].assign(**{feature: value / 2})
    assert f"outside_data:{feature}" in jobs.value(result, halfway)["values"]["flags"][0]


def test_an_area_of_zero_is_a_placeholder_but_no_garage_is_not():
    sales = town(1000)[1]
    log_price = np.log(sales["price"].to_numpy())
    area = sales["floor_area"].mask(sales.index % 100 == 0, 0).to_numpy()
    assert np.flatnonzero(implausible_values(area, "none", log_price)).tolist() == list(range(0, 1000, 100))
    garage = np.where(sales["price"] < sales["price"].quantile(0.01), 0, sales["floor_area"] / 4)
    assert not implausible_values(garage, "none", log_price).any()


def test_unsupported_prices_are_screened_up_to_the_cap_and_reported_by_area_and_value():
    config, sales = town(1000)
    odd = np.arange(0, 1000, 25)
    sales.loc[odd, "price"] *= np.resize([0.3, 10, 0.4], len(odd))
    result = jobs.check(config, sales)
    found = result["rejected"].groupby("reason").get_group(UNSUPPORTED)["row"] - 1
    assert len(set(found) & set(odd)) >= 38
    assert len(found) <= 44
    by_kind = result["screening"].groupby("by")["n_screened"].sum()
    assert by_kind.to_dict() == dict.fromkeys(["all", "district", "value_fifth"], len(found))

    capped = jobs.check(configure(config.model_dump(), {"sales.max_screened": 0.01}), sales)
    assert set(capped["rejected"]["row"] - 1) <= set(odd[1::3])  # the worst go first
    assert "max_screened" in " ".join(capped.summary["warnings"])
    assert jobs.check(configure(config.model_dump(), {"sales.screen": "rules"}), sales)["rejected"].empty


def test_a_dear_street_supports_its_own_prices():
    config, sales = town(1000)
    street = sales.loc[[100] * 8].assign(parcel=list("abcdefgh"), sold=sales["sold"][::125].to_numpy())
    street["price"] *= 3 * np.linspace(0.97, 1.03, 8)
    street["easting"] += np.arange(8) * 15
    assert not (jobs.check(config, pd.concat([sales, street]))["rejected"]["row"] > 1000).any()
    assert 1001 in jobs.check(config, pd.concat([sales, street[:1]]))["rejected"]["row"].tolist()


def test_none_and_keep_give_the_old_behaviour():
    config, sales = town(400)
    sales = with_deed(sales, [50, 51, 52, 53])
    sales.loc[9, "price"] = 1
    assert left_out(configure(config.model_dump(), {"sales.multi_parcel": "keep"}), sales) == [9]
    assert jobs.check(configure(config.model_dump(), {"sales.screen": "none"}), sales)["rejected"].empty


@pytest.mark.parametrize(
    "changes",
    [
        {"sales.same_day": "reject", **NO_IDS},
        {"sales.multi_parcel": "reject", "sales.date": None},
        {"sales.max_screened": 0.02, "sales.screen": "rules"},
    ],
)
def test_a_setting_that_can_do_nothing_says_so(changes):
    warnings = jobs.check(*town(changes=changes)).summary["warnings"]
    assert f"{next(iter(changes))} does nothing" in " ".join(warnings)


def test_nominal_prices_are_left_out_and_counted_in_one_line():
    fault("nominal_prices")
    assert "Left out 105 of 400 rows: a token price (105).\n" in hedonic("check", "nominal_prices.yaml").stdout


def test_future_dates_are_neither_the_valuation_date_nor_periods():
    config = fault("future_dates", "index.frequency=month")
    assert jobs.check(config).summary["rejected_by_reason"] == {rules.FUTURE: 10}
    assert jobs.appraise(config).summary["valuation_date"] < "2030"
    assert jobs.index(config)["index"]["period"].max() < pd.Timestamp("2030-01-01")


@pytest.mark.parametrize("settings", [(), ("sales.screen=none", "sales.multi_parcel=reject")])
def test_deeds_on_several_lots_are_found_without_ids_and_leave_the_index_flat(settings):
    result = jobs.index(fault("multi_lot_deed", "index.frequency=month", *settings))
    sales = fault_table("multi_lot_deed")
    in_deed = sales.groupby(["sale_date", "sale_price"]).transform("size") == 8
    assert (result["rejected"]["row"] - 1).tolist() == np.flatnonzero(in_deed).tolist()
    assert result["index"]["index"].between(94, 106).all()


def test_a_ratio_study_drops_no_row():
    study = pd.DataFrame({"value": np.linspace(1e5, 2e5, 50), "price": [1, *np.linspace(1e5, 2e5, 49)]})
    assert jobs.ratio_study(study, "value", "price").summary["rows_used"] == 50


def test_in_a_uniform_market_a_bargain_is_kept_and_half_price_is_not():
    config, sales = town(400)
    sales["price"] = 3000 * sales["floor_area"] * np.exp(np.random.default_rng(0).normal(0, 0.01, 400))
    sales.loc[[10, 20, 30, 40], "price"] *= [0.75, 1.35, 0.5, 1.5]
    rejected = jobs.check(config, sales)["rejected"]
    assert rejected.query("reason == @UNSUPPORTED")["row"].tolist() == [31, 41]
