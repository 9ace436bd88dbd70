"""Last year's values, appraisers' own, and rounding."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from tests.support import hedonic, nation, on_disk, town, warned


def with_files(config, **files):
    return override(config, {f"appraise.{key}": str(Path(name).absolute()) for key, name in files.items()})


def test_a_change_is_split_into_its_causes_and_the_odd_ones_are_ranked():
    config, sales = town(1200, years=3)
    sales["price"] *= 1.1 ** ((sales["sold"] - sales["sold"].min()).dt.days / 365)
    roll = sales.drop_duplicates("parcel", keep="last").drop(columns=["price", "sold"]).reset_index(drop=True)
    jobs.save(jobs.appraise(config, sales[:800], roll[1:]), "before")
    roll.loc[1, "floor_area"] *= 2
    roll.loc[2, "floor_area"] = np.nan
    sales.loc[1199, "price"] *= 1.15
    sales.loc[1198, "price"] *= 5  # which the screen leaves out
    result = jobs.appraise(with_files(config, previous="before"), sales, roll)

    changes = result["changes"][1:]
    parts = changes[["change_market", "change_characteristics", "change_model"]]
    np.testing.assert_allclose((1 + parts).prod(axis=1), 1 + changes["change"])
    assert 2**0.35 < 1 + changes["change_characteristics"][1] < 2**0.75  # the town's elasticity is 0.55, with sd 0.1
    np.testing.assert_allclose(changes["change_characteristics"][2:], 0, atol=1e-9)
    level = jobs.simulate(sales=1200, years=3)["true_index"].set_index("period")["index"]
    then, now = sales["sold"][[799, 1199]]
    growth = 1.1 ** ((now - then).days / 365) * level.asof(now) / level.asof(then) - 1
    assert changes["change_market"].median() == pytest.approx(growth, abs=0.04)

    review = result["review"]
    reasons = review.set_index("property_id")["reasons"]
    assert reasons[roll["parcel"][0]].startswith("has no previous value")
    assert "its neighbourhood by" in reasons[roll["parcel"][1]]
    assert "floor_area was blank" in reasons[roll["parcel"][2]]
    assert "sold recently at +" in reasons[sales["parcel"][1199]]
    assert "sold recently" not in reasons.get(sales["parcel"][1198], "")
    assert len(review) < 0.3 * len(roll)
    assert review["at_stake"].is_monotonic_decreasing
    workbook = pd.read_excel(io.BytesIO(result.files["review.xlsx"]), engine="calamine")
    assert workbook["reasons"].tolist() == review["reasons"].tolist()
    for words in (b"By tenth of value", b"By district", b"from the market"):
        assert words in result.files["report.html"]


def test_previous_values_from_a_file_in_several_markets(tmp_path):
    config, sales = nation({"appraise.previous_column": "assessed"})
    previous = sales.drop_duplicates(["city", "parcel"]).assign(assessed=lambda d: d["price"] / 1.25)
    previous.to_csv("old.csv", index=False)
    hedonic("appraise", on_disk(tmp_path, with_files(config, previous="old.csv"), sales), "--out", "run")
    changes = pd.read_parquet("run/changes.parquet").set_index("row")
    np.testing.assert_allclose(changes["previous_value"][previous.index + 1], previous["assessed"])
    assert "change_market" not in changes
    assert "Süd/Ost: what changed" in Path("run/report.html").read_text("utf-8")


def test_an_appraisers_value_stands_with_the_models_beside_it():
    config, sales = town(200, changes={"appraise.round_to": 500})
    roll = sales.drop_duplicates("parcel")[:20].reset_index(drop=True)
    roll.loc[1, "floor_area"] = -1
    own = {"parcel": [*roll["parcel"][:2].astype(int), 99999], "value": [123_456, 50_000, 1], "reason": "Fire damage"}
    pd.DataFrame(own).to_csv("own.csv", index=False)
    result = jobs.appraise(with_files(config, overrides="own.csv"), sales, roll)
    values = result["values"]
    assert values["value"][:2].tolist() == [123_456, 50_000]
    assert values["flags"].str.endswith("overridden").tolist() == [True] * 2 + [False] * 18
    np.testing.assert_allclose(values["model_value"], np.exp(values["log_mean"]))
    np.testing.assert_allclose(values["value"][2:], (values["model_value"][2:] / 500).round() * 500)
    assert any("99999" in warning for warning in result.summary["warnings"])
    for page in jobs.explain(result, rows=[1, 2]).files.values():
        assert b"An appraiser set this value, for this reason: Fire damage" in page


@pytest.mark.parametrize(
    ("line", "words"), [("2,100,", "reason is missing"), ("2,0,x", "not positive"), ("01,5,x", "same property")]
)
def test_a_faulty_override_stops_the_run(line, words):
    Path("own.csv").write_text(f"parcel,value,reason\n1,100,Seen\n{line}\n")
    with pytest.raises(InputError, match=f"row 2: .*{words}"):
        jobs.appraise(with_files(town()[0], overrides="own.csv"), town()[1])


def test_a_value_far_from_its_like_neighbours_is_listed():
    config, sales = town(200)
    street = sales.loc[[0] * 8].assign(parcel=list("abcdefgh"), easting=sales["easting"][0] + 10 * np.arange(1, 9))
    usual = jobs.appraise(config, sales, street)["values"][["parcel", "value"]]
    doubled = usual.assign(value=usual["value"] * np.where(usual["parcel"] == "c", 2, 1))
    doubled.to_csv("old.csv", index=False)
    doubled[2:3].assign(reason="Seen").to_csv("own.csv", index=False)
    review = jobs.appraise(with_files(config, previous="old.csv", overrides="own.csv"), sales, street)["review"]
    assert review["property_id"][review["reasons"].str.contains("like neighbours")].tolist() == ["c"]
    gap = re.match(r"valued \+(\d+)% from like neighbours", review["reasons"][0])
    assert int(gap[1]) == pytest.approx(100, abs=10)


def test_a_property_is_reviewed_by_the_sales_of_its_own_market():
    config, sales = nation()
    north = sales.query("city == 'North'")
    odd_sale = north.drop_duplicates("parcel", keep=False).index[-1]
    sales.loc[odd_sale, ["parcel", "price"]] = "twice", 1.5 * sales["price"][odd_sale]
    roll = pd.concat([sales.loc[[odd_sale]], sales[-1:].assign(parcel="twice")])
    roll.assign(value=roll["price"]).to_csv("old.csv", index=False)
    review = jobs.appraise(with_files(config, previous="old.csv"), sales, roll)["review"]
    assert review["market"][review["reasons"].str.contains("sold recently")].tolist() == ["North"]


def test_a_line_whose_id_is_in_two_markets_needs_its_market():
    config, sales = nation()
    roll = sales.iloc[[0, 1, -1]].assign(parcel=["7", "8", "7"])
    Path("own.csv").write_text("parcel,value,reason\n7,100,Seen\n8,200,Seen\n")
    result = jobs.appraise(with_files(config, overrides="own.csv"), sales, roll)
    assert result["values"]["override_reason"].notna().tolist() == [False, True, False]
    assert "properties in several markets" in " ".join(result.summary["warnings"])
    Path("own.csv").write_text("parcel,city,value,reason\n7,North,100,Seen\n")
    values = jobs.appraise(with_files(config, overrides="own.csv"), sales, roll)["values"]
    assert values["override_reason"].notna().tolist() == [True, False, False]


def test_last_years_record_is_read_again_for_a_feature_that_is_new():
    config, sales = town(200)
    roll = sales.drop_duplicates("parcel", ignore_index=True)[:30]
    fewer = config.model_copy(update={"features": {"floor_area": config.features["floor_area"]}})
    jobs.save(jobs.appraise(fewer, sales, roll), "before")
    result = jobs.appraise(with_files(config, previous="before"), sales, roll.assign(lot_area=2 * roll["lot_area"]))
    expected = result["values"]["value"] / jobs.value(result, roll)["values"]["value"] - 1
    assert expected.median() > 0.03
    np.testing.assert_allclose(result["changes"]["change_characteristics"], expected, atol=1e-9)


@pytest.mark.parametrize("header", ["city", "market"])
def test_a_line_goes_to_its_own_market_whether_or_not_that_has_a_model(header):
    config, sales = nation()
    roll = sales.iloc[[0, -1, 1, 2]].assign(parcel="7", city=["North", "Süd/Ost", "West", "East"])
    Path("own.csv").write_text(f"parcel,{header},value,reason\n7,North,100,Seen\n7,West,200,Seen\n")
    values = jobs.appraise(with_files(config, overrides="own.csv"), sales, roll)["values"]
    assert values["value"].where(values["override_reason"].notna(), 0).tolist() == [100, 0, 200, 0]


def test_last_years_values_are_found_when_the_markets_are_drawn_anew():
    config, sales = nation()
    roll = sales.iloc[[0, 1, -2, -1]].assign(parcel=["7", "7", "7", "8"])
    last_year = jobs.appraise(config, sales, roll)
    jobs.save(last_year, "before")
    before = last_year["values"]["value"]
    again = jobs.appraise(with_files(config, previous="before"), sales, roll)
    assert again["changes"]["previous_value"].tolist() == before.tolist()

    one_market = override(with_files(config, previous="before"), {"sales.market": None})
    south = sales.query("city != 'North'")
    assert jobs.appraise(one_market, south, roll[2:])["changes"]["previous_value"].tolist() == before[2:].tolist()
    elsewhere = jobs.appraise(one_market, south, roll[2:].assign(city="West"))
    assert elsewhere["changes"]["previous_value"].isna().all()
    assert "and the roll is in West" in " ".join(elsewhere.summary["warnings"])


def test_a_change_is_not_split_from_a_date_that_the_sales_do_not_reach():
    config, sales = town(600, years=4)
    roll = sales.drop_duplicates("parcel").drop(columns=["price", "sold"])[:50]
    jobs.save(jobs.appraise(config, sales[:150], roll), "before")
    result = jobs.appraise(with_files(config, previous="before"), sales[-150:], roll)
    assert result["changes"]["change"].notna().all()
    assert result["changes"]["change_market"].isna().all()
    assert warned(result, "could not be split")
