"""An office's loop: appraise, review in a spreadsheet, send out the roll, value new homes, and do it again."""

import io
import re
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from tests.laws.markets import make
from tests.spreadsheets import needs_libreoffice, saved_by_libreoffice
from tests.support import hedonic, nation, on_disk, town, warned

OFFICE = {
    "appraise.show": ["address"],
    "appraise.review_rows": 15,
    "appraise.export": {"PARID": "parcel", "TOTAL": "value", "FSD": "fsd"},
    "features.pool": {},
    "office": {
        "name": "Town Assessor",
        "currency": "{} €",
        "words": {"kind": {"terraced": "row house"}},
        "appeal": "Write by 1 May.\n\nThere is no fee.",
    },
}


def text_of(page):
    body = re.sub(r"(?s)<(style|script).*?</\1>", "", page.decode())
    return " ".join(unescape(re.sub(r"<[^>]*>", " ", body)).split())


def sheet(path, name=0):
    return pd.read_excel(path, name, engine="calamine")


def filled_in(path, decisions):
    """The workbook with a new value and a reason in some rows, as LibreOffice saves it."""
    book = openpyxl.load_workbook(path)
    header, *rows = book["review"].rows
    column = {cell.value: position for position, cell in enumerate(header)}
    for row in rows:
        if decision := decisions.get(row[column["property_id"]].value):
            row[column["new_value"]].value, row[column["reason"]].value = decision
    book.save("filled.xlsx")
    return saved_by_libreoffice("filled.xlsx")[0]


@pytest.fixture(scope="module")
def office():
    """Its config, two years' sales and its roll. A pool adds a tenth, and is often not recorded."""
    market = make("steep rise", sales=700, growth=0.1)
    homes = market.roll.assign(address=[f"{number} High Street" for number in market.roll.index])
    has_pool = pd.Series(homes.index % 4 == 0, homes["parcel"])
    homes["pool"] = has_pool.astype(float).mask(homes.index % 7 == 0).to_numpy()
    sales = market.sales.merge(homes[["parcel", "pool"]])
    sales["price"] = (sales["price"] * np.where(sales["parcel"].map(has_pool), 1.1, 1)).round()
    return override(market.config("."), OFFICE), sales, homes


@needs_libreoffice
def test_two_years(office, tmp_path):
    config, sales, homes = office
    homes[:-3].to_csv("roll_2022.csv", index=False)
    first_year = override(config, {"valuation_date": "2022-12-31", "appraise.roll": str(tmp_path / "roll_2022.csv")})
    hedonic("appraise", on_disk(tmp_path, first_year, sales[sales["sold"] < "2023"], "first"), "--out", "draft")
    draft = pd.read_parquet("draft/values.parquet").set_index("parcel")
    listed = sheet("draft/review.xlsx")
    assert len(listed) == 15
    assert listed["at_stake"].is_monotonic_decreasing
    assert listed["address"].tolist() == draft["address"][listed["property_id"]].tolist()
    assert listed["area"].tolist() == draft["area"][listed["property_id"]].tolist()

    burnt, seen, improved = listed["property_id"][:3]
    decided = filled_in("draft/review.xlsx", {burnt: (12_345, "Fire"), seen: (None, "Seen; it stands")})
    output = hedonic("review", "draft", "--overrides", decided, "--round-to", 100, "--out", "second").output
    assert re.search(f"far from the model's values.*{burnt}", output)
    carried = sheet("second/review.xlsx").set_index("property_id")
    assert carried["reason"].dropna().to_dict() == {burnt: "Fire", seen: "Seen; it stands"}
    assert carried["reason"].isna().sum() == 15

    assert re.search(f"the model's value stands: {seen}", output)
    assert warned(jobs.review("second", settings=["appraise.overrides=null"]), f"back to the model's values: {burnt}")

    higher = round(1.05 * draft["value"][improved])
    shutil.copy(filled_in("second/review.xlsx", {improved: (higher, "New roof")}), "decisions.xlsx")
    hedonic("review", "second", "--overrides", "decisions.xlsx", "--xlsx", "--out", "2022")
    final = pd.read_parquet("2022/values.parquet").set_index("parcel")
    expected = np.floor(draft["value"] / 100 + 0.5) * 100
    expected[[burnt, improved]] = 12_345, higher
    assert final["value"].tolist() == expected.tolist()
    hedonic("verify", "2022")  # so a new fit with those settings gives every table the same
    assert (
        pd.read_csv("2022/export.csv")[["PARID", "TOTAL"]].to_numpy().tolist()
        == expected.reset_index().to_numpy().tolist()
    )
    readable = sheet(saved_by_libreoffice("2022/roll.xlsx")[0]).set_index("Property")
    assert readable["Value"].tolist() == expected.tolist()
    assert readable["Appraiser's reason"][burnt] == "Fire"
    np.testing.assert_allclose(readable["Forecast standard deviation"], draft["log_sd"])
    assert (
        sheet("2022/values.xlsx").columns.tolist()
        == pd.read_parquet("2022/values.parquet").columns.drop("geometry").tolist()
    )

    homes[-3:].to_csv("new.csv", index=False)
    hedonic("value", "2022", "new.csv", "--out", "plain")
    assert "model_value" not in pd.read_parquet("plain/values.parquet")
    Path("own.csv").write_text(f"parcel,value,reason\n{homes['parcel'].iloc[-1]},77000,Unfinished\n")
    hedonic("value", "2022", "new.csv", "--round-to", 1000, "--overrides", "own.csv", "--xlsx", "--out", "new")
    unrounded = pd.read_parquet("plain/values.parquet")["value"]
    assert sheet("new/roll.xlsx")["Value"].tolist() == [*unrounded[:2].round(-3), 77_000]
    hedonic("verify", "new")

    homes.drop(index=[0, 1]).to_csv("roll_2023.csv", index=False)
    changes = {"valuation_date": "2023-12-31", "appraise.previous": "2022", "appraise.roll": "roll_2023.csv"}
    hedonic("appraise", on_disk(tmp_path, override(config, changes), sales, "next"), "--out", "2023")
    assert sheet("2023/review.xlsx", "new parcels")["address"].tolist() == homes["address"][-3:].tolist()
    assert sheet("2023/review.xlsx", "left the roll")["property_id"].tolist() == homes["parcel"][:2].tolist()
    assert sheet("2023/review.xlsx").set_index("property_id")["previous_reason"][burnt] == "Fire"
    stale = jobs.review("2023", settings=["appraise.overrides=decisions.xlsx"])
    assert warned(stale, "another valuation date")
    assert set(sheet(io.BytesIO(stale.files["review.xlsx"]))["reason"].dropna()) == {"Fire", "New roof"}
    assert "in place of the value that an appraiser had set" in text_of(*jobs.explain("2023", [burnt]).files.values())

    sale = sales.drop_duplicates("parcel", keep=False).query("parcel not in @homes.parcel[:2]").iloc[0]
    page = text_of(*jobs.explain("2023", [sale["parcel"]]).files.values())
    assert f"{sale['sold'].day} {sale['sold']:%b %Y} Taken as an ordinary sale {sale['price']:,.0f} €" in page
    assert f"The previous value was {final['value'][sale['parcel']]:,.0f} €" in page
    market_part = re.search(r"The market's movement \+([\d.]+)%", page)
    assert float(market_part[1]) == pytest.approx(10.5, abs=4)
    for words in ("Town Assessor", final["address"][sale["parcel"]], "How to appeal Write by 1 May. There is no fee."):
        assert words in page
    total = pd.read_parquet("2023/values.parquet")["value"].sum()
    opening = text_of(Path("2023/report.html").read_bytes()).partition("The data")[0]
    assert f"Valuation date 31 Dec 2023 Properties valued 1,398 of 1,398 Total value {total:,.0f} €" in opening


@pytest.fixture(scope="module")
def run(office):
    return jobs.appraise(*office)


def test_a_page_has_words_for_answers_codes_and_blanks(run, office):
    homes = office[2]
    explained = jobs.explain(run, rows=range(1, 30))
    pages = [text_of(page) for page in explained.files.values()]
    for page, home in zip(pages, homes.itertuples()):
        answer = {0: "no", 1: "yes"}.get(home.pool, "not recorded")
        assert f"pool {answer}" in page
        assert ("kind row house" in page) or home.kind != "terraced"
        assert not re.search(r"\b0\.\d{3}", page)
        assert len(set(re.findall(r"\d+ High Street", page))) == 4  # its own, and its comparables'
    lines = explained["adjustments"].query("line == 'pool'")
    assert len(lines)
    assert homes["pool"][lines["row"] - 1].notna().all()
    assert office[1]["pool"][lines["sale_row"] - 1].notna().all()
    assert re.search(r"Having pool adds (8|9|1[012])\.", text_of(run.files["report.html"]))


def test_a_value_outside_all_its_adjusted_prices_is_listed_and_its_page_says_so(run):
    adjusted = run["comparables"].groupby("row")["adjusted_price"].agg(["min", "max"])
    is_inside = run["values"].set_index("row")["value"].between(adjusted["min"], adjusted["max"])
    review = run["review"]
    assert set(review["row"][review["reasons"].str.contains("all its comparables")]) == set(is_inside.index[~is_inside])
    outside, inside = map(text_of, jobs.explain(run, rows=[is_inside.idxmin(), is_inside.idxmax()]).files.values())
    assert re.search(r"The value is [\d.]+% (above the highest|below the lowest)", outside)
    assert "The value is among them" in inside


def test_a_run_of_value_has_the_pages_that_appraise_gives(run, office):
    jobs.save(run, "run")
    office[2][:9].to_csv("some.csv", index=False, sep=";", decimal=",")
    hedonic("value", "run", "some.csv", "--out", "some")
    assert jobs.explain("some", rows=[1, 8]).files == jobs.explain(run, rows=[1, 8]).files
    jobs.save(jobs.appraise(*town(150)), "run")
    with pytest.raises(InputError, match="no longer holds the model"):
        jobs.explain("some", rows=[1])


def test_review_undoes_an_earlier_rounding_and_refuses_what_needs_a_fit(run):
    rounded = jobs.review(run, settings=["appraise.round_to=5000"])
    back = jobs.review(rounded, settings=["appraise.round_to=null"])
    pd.testing.assert_frame_equal(back["values"], run["values"])
    with pytest.raises(InputError, match="Run `appraise` again"):
        jobs.review(run, settings=["valuation_date=2020-01-01"])


@pytest.mark.parametrize(
    ("typed", "words"),
    [*(((typed, "Seen"), "not a number") for typed in ("lots", "?", True)), ((5000, None), "reason is missing")],
)
def test_a_faulty_decision_is_named(run, typed, words):
    book = openpyxl.load_workbook(io.BytesIO(run.files["review.xlsx"]))
    header = [cell.value for cell in book["review"][1]]
    row = book["review"][4]
    row[header.index("new_value")].value, row[header.index("reason")].value = typed
    book.save("own.xlsx")
    with pytest.raises(InputError, match=f"{words}. It is for {row[1].value}"):
        jobs.review(run, settings=["appraise.overrides=own.xlsx"])


def test_without_ids_a_decision_does_not_go_to_another_home():
    config, sales = town(200, changes={"sales.property_id": None, "appraise.review_rows": 5})
    run = jobs.appraise(config, sales)
    listed = sheet(io.BytesIO(run.files["review.xlsx"]))[:1]
    listed.assign(new_value=1000, reason="Seen").to_excel("own.xlsx", index=False)
    settings = ["appraise.overrides=own.xlsx"]
    assert jobs.value(run, sales, settings=settings)["values"]["value"][listed["row"][0] - 1] == 1000
    with pytest.raises(InputError, match="may be another home"):
        jobs.value(run, sales[::-1], settings=settings)


def test_the_report_does_not_call_a_sum_over_sales_a_rolls_total():
    assert b"rows repeat a property" in jobs.appraise(*town(200)).files["report.html"]


def test_a_workbook_with_no_decision_changes_nothing_in_any_market():
    config, sales = nation({"appraise.review_rows": 9})
    jobs.save(jobs.appraise(config, sales), "run")
    hedonic("review", "run", "--overrides", "run/review.xlsx", "--out", "again")
    before, after = (pd.read_parquet(f"{name}/values.parquet")["value"] for name in ("run", "again"))
    assert after.tolist() == before.tolist()


@pytest.mark.parametrize("command", ["appraise", "select", "fit-svc", "fit-star", "index"])
def test_the_terminal_fits_80_columns_and_says_what_was_found(command, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    config, sales = town(500, changes={"index.frequency": "month", "sales.keep.grade.min": 3})
    output = hedonic(command, on_disk(tmp_path, config, sales), "--out", "run").output
    assert max(map(len, output.splitlines())) <= 80
    assert "keep:" not in output
    finding = {"appraise": "Valued", "index": "on a year before", "fit-star": "move price the most"}
    assert finding.get(command, "Location, against a middling place") in " ".join(output.split())
