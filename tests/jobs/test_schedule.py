"""A schedule's values are the products of what it publishes."""

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.laws.markets import FINISHES, KINDS, make
from tests.spreadsheets import needs_libreoffice, saved_by_libreoffice
from tests.support import hedonic, warned

HOSTILE_KIND = '=HYPERLINK("x")*?'
DATE = pd.Timestamp("2024-02-10")


@pytest.fixture(scope="module")
def market():
    """Noisy enough to need a stretch. A terraced home's size counts for less, and `colour` for nothing."""
    made = make("blanks", sales=1100, noise_sd=0.16, blank_share=0.04)
    rng = np.random.default_rng(0)

    def changed(table):
        kind = table["kind"].replace("terraced", HOSTILE_KIND)
        return table.assign(kind=kind, colour=rng.integers(0, 20, len(table)))

    slope = np.where(made.sales["kind"] == "terraced", -0.5, 0)
    prices = (made.sales["price"] * (made.sales["area"].fillna(110) / 110) ** slope).round()
    roll = changed(made.roll)[:300]
    roll.loc[:5, "area"] = [5, 30, 400, 900, 9000, 111.5]
    roll.loc[6, "kind"] = "castle"
    roll.loc[7, "block"] = "new"
    roll.loc[8, "district"] = "new"
    roll.loc[9, "finish"] = "A+"
    roll.loc[5, "finish"] = "UNK"
    roll.loc[10, "age"] = np.nan  # which no sale was
    return replace(made, sales=changed(made.sales).assign(price=prices), roll=roll)


@pytest.fixture(scope="module", params=["parcel", "regions"])
def run(request, market):
    settings = {
        "appraise.model": "schedule",
        "schedule.location": request.param,
        "features.colour": {},
        "features.finish.missing_codes": ["UNK"],
        "sales.keep.parcel.not_in": ["secret"],
        "valuation_date": DATE.date(),
    }
    return jobs.appraise(override(market.config("."), settings), market.sales, market.roll)


def look_up(rows, fact, at="at", level="level"):
    """A factor by the manual's rule, from the rows of a one-way table."""
    numbered = rows.dropna(subset=at)
    if len(numbered) and pd.notna(fact):
        return np.interp(fact, numbered[at], numbered["factor"])
    by_level = rows.dropna(subset=level).set_index(level)["factor"]
    return by_level.get("(blank)" if pd.isna(fact) else fact, by_level.iloc[-1])


def by_hand(schedule, home, parcel_factor):
    kinds = dict(iter(schedule.groupby("kind")))
    location = parcel_factor
    if "location" in kinds:
        regions = kinds["location"].set_index("level")["factor"]
        location = regions.get(f"{home['district']} / {home['block']}", regions.get(home["district"], 1))
    value = kinds["base"]["factor"].item() * location
    for _, rows in kinds["feature"].groupby("table"):
        feature, by = rows[["feature", "by"]].iloc[0]
        if pd.isna(by):
            value *= look_up(rows, home[feature])
        else:
            columns = rows.groupby(["by_at", "by_level"], dropna=False, sort=False)
            across = columns.apply(look_up, home[feature]).rename("factor").reset_index()
            value *= look_up(across, home[by], "by_at", "by_level")
    if "equity" in kinds:
        value *= look_up(kinds["equity"], value)
    days = (pd.to_datetime(kinds["time"]["date"]) - DATE).dt.days
    return value * np.interp(0, days, kinds["time"]["factor"])


def test_every_value_follows_from_the_table_and_the_location_factors(run, market):
    jobs.save(run, "run")
    schedule = pd.read_parquet("run/schedule.parquet")
    parcels = pd.read_parquet("run/location_factors.parquet").set_index("property_id")["factor"]
    expected = [
        by_hand(schedule, home, parcels[home["parcel"]]) for home in market.roll.replace("UNK", None).to_dict("records")
    ]
    np.testing.assert_allclose(run["values"]["value"], expected, rtol=1e-9)
    assert (run["values"]["log_correction"] == 0).all()
    assert "area by kind" in run.summary["tables"]
    assert schedule.query("level == '(any other)' and kind == 'feature'")["lower"].isna().all()
    assert "colour" in run.summary["left_out"]
    if run.summary["location_factors"] == "parcel":
        assert "equity" in set(schedule["kind"])


@needs_libreoffice
def test_libreoffice_works_out_the_same_values(run, market):
    homes = pd.concat([market.roll[:11], market.roll[market.roll[["area", "kind"]].isna().any(axis=1)][:4]])
    for position, home in homes.iterrows():
        book = openpyxl.load_workbook(io.BytesIO(run.files["schedule.xlsx"]))
        for label, cell in book["Value a home"].iter_rows(max_col=2):
            if label.value in home and cell.fill.fill_type:
                cell.value = None if pd.isna(home[label.value]) else home[label.value]
                cell.data_type = "s" if isinstance(cell.value, str) else "n"
        book.save(f"{position}.xlsx")
    Path("as it is.xlsx").write_bytes(run.files["schedule.xlsx"])
    *typed, untouched = saved_by_libreoffice(*(f"{position}.xlsx" for position in homes.index), "as it is.xlsx")

    def value_in(path):
        return list(openpyxl.load_workbook(path, data_only=True)["Value a home"].values)[-1][1]

    np.testing.assert_allclose([value_in(path) for path in typed], run["values"]["value"][homes.index], rtol=1e-9)
    assert 0.3 < value_in(untouched) / run["values"]["value"].median() < 3


def test_users_text_in_the_workbook_is_no_formula(run):
    book = openpyxl.load_workbook(io.BytesIO(run.files["schedule.xlsx"]))
    cells = [cell for sheet in book for row in sheet for cell in row if "HYPERLINK" in str(cell.value)]
    assert {cell.data_type for cell in cells} == {"s"}


def test_a_page_shows_the_multiplication_and_its_grid_is_exact(run):
    explained = jobs.explain(run, rows=range(12, 30))
    assert "other" not in set(explained["adjustments"]["kind"])
    page = next(iter(explained.files.values())).decode()
    assert "Not itemised" not in page
    product = page.split('id="factors"')[1].split("</table>")[0]
    assert f"<td>{run['values']['value'][11]:,.0f}</td></tr>\n</tbody>" in product


def test_the_cost_of_regions_is_stated(run):
    by_region = run.summary["location_factors"] == "regions"
    assert ("mdape_by_parcel" in run.summary) == by_region
    assert (b"own sale counts towards it" in run.files["report.html"]) == by_region


def test_a_published_schedule_has_no_sale_and_gives_the_same_values(run, market):
    jobs.save(run, "run")
    if run.summary["location_factors"] == "parcel":
        assert "schedule.location: regions" in hedonic("publish", "run", code=2).output
        return
    hedonic("publish", "run", "--out", "public")
    hedonic("verify", "public")
    hedonic("report", "public")
    values = jobs.value("public", market.roll.drop(columns=["x", "y"]))["values"]
    np.testing.assert_allclose(values["value"], run["values"]["value"], rtol=1e-9)
    np.testing.assert_allclose(values["upper"], run["values"]["upper"], rtol=0.02)

    tables = [pd.read_parquet(path) for path in Path("public").rglob("*.parquet")]
    text = "".join([*(table.to_csv() for table in tables), *map(Path.read_text, Path("public").rglob("*.json"))])
    assert "secret" not in text
    assert not any(f"{x:.4f}"[:-1] in text for x in market.sales["x"].dropna() if x > 100)
    numbers = np.concatenate([table.select_dtypes("number").to_numpy(float).ravel() for table in tables])
    assert not np.isin(market.sales["price"], numbers).any()
    assert json.loads(Path("public/model/record.json").read_text())["record"]["model"]["kept"] is None
    assert b"Parcels" not in zipfile.ZipFile("public/schedule.xlsx").read("xl/workbook.xml")


def test_publishing_warns_of_regions_whose_factors_hint_at_prices():
    market = make("regions", sales=120)
    config = override(market.config("."), {"appraise.model": "schedule"})
    sales = market.sales.assign(block=market.sales["block"].mask(market.sales.index == 0, "lonely"))
    assert warned(jobs.publish(jobs.appraise(config, sales)), "hint at those prices")


def test_true_rates_are_inside_their_intervals_about_as_often_as_stated():
    truths = {
        "area": lambda area: 0.7 * np.log(area),
        "lot": lambda lot: 0.1 * np.log(lot),
        "grade": lambda grade: 0.05 * grade,
        "age": lambda age: -0.003 * age,
        "kind": KINDS.get,
        "finish": lambda finish: 0.02 * FINISHES.index(finish),
    }
    inside = []
    for seed in range(12):
        market = make("regions" if seed % 2 else "houses", seed, sales=400)
        config = override(market.config("."), {"appraise.model": "schedule", "schedule.two_way": 0})
        schedule = jobs.appraise(config, market.sales, market.roll[:1])["schedule"]
        for name, rows in schedule.query("kind == 'feature' and n_sales > 0").groupby("feature"):
            truth = rows["level" if name in ("kind", "finish") else "at"].map(truths[name])
            is_reference = rows["lower"] == rows["upper"]
            truth = np.exp(truth - truth[is_reference].item())
            inside += truth.between(rows["lower"], rows["upper"])[~is_reference].tolist()
    assert 0.85 < np.mean(inside) < 0.98
