"""A property's page, and the grid on it."""

import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hedonic_cli import jobs
from hedonic_cli.config import override
from hedonic_cli.errors import InputError
from hedonic_cli.explain.attribution import attribute
from tests.support import DATA, hedonic, nation, on_disk, town


@cache
def untidy_run(located=True):
    """With blanks, the correction for equity, and prices in cents."""
    changes = {"appraise.vertical_equity": True, "features.floor_area.label": "living space"}
    changes |= {} if located else {"sales.x": None, "sales.y": None, "sales.crs": None}
    config, sales = town(500, changes=changes | {"features.floor_area.unit": "m²"})
    sales["price"] += np.arange(500) / 100
    sales.loc[::7, "age"] = np.nan
    sales.loc[::9, "kind"] = None
    return jobs.appraise(config, sales)


def cents(amounts):
    return (100 * amounts).round().astype(int)


def printed_grid(page):
    """The amounts as the page shows them, by line."""
    table = re.search(r'<table id="grid">.*?<tbody>(.*?)</tbody>', page.decode(), re.DOTALL)[1]
    table = re.sub("<small>.*?</small>", "", table).replace("−", "-").replace(",", "")
    rows = [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in table.strip().splitlines()]
    return pd.DataFrame({cells[0]: map(int, cells[2:]) for cells in rows}).T


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(rows=st.lists(st.integers(1, 500), min_size=1, max_size=12, unique=True), located=st.booleans())
def test_grids_add_up_to_the_cent(rows, located):
    run = untidy_run(located)
    result = jobs.explain(run, rows=rows)
    lines = result["adjustments"]
    totals = cents(lines["amount"]).groupby([lines["row"], lines["rank"]]).sum()
    published = run["comparables"].set_index(["row", "rank"]).loc[totals.index]
    assert len(totals) == 5 * len(rows)
    assert (cents(published["price"]) + totals == cents(published["adjusted_price"])).all()
    steps = result["steps"]
    reached = cents(steps["amount"]).groupby(steps["row"]).sum() + cents(steps.groupby("row")["typical_value"].first())
    assert (reached == cents(run["values"].set_index("row")["value"][reached.index])).all()
    for page in result.files.values():
        grid = printed_grid(page)
        between = grid["Sale price":"Not itemised"][1:]
        assert (grid.loc["Sale price"] + between.sum() == grid.loc["Adjusted price"]).all()
        assert (between.sum() == grid.loc["Net adjustment"]).all()
        assert (between.abs().sum() <= grid.loc["Gross adjustment"]).all()


def test_effects_are_those_of_two_plain_walks():
    model = untidy_run().records["model"].model
    subjects = model.sales.take(np.arange(12))
    others = model.sales.features[100:112].reset_index(drop=True)
    found = attribute(model, subjects, others)
    names = list(found.effects)
    expected = pd.DataFrame(0.0, range(12), names)
    for order in (names, names[::-1]):
        features = others.copy()
        for name in order:
            before = model.log_values(replace(subjects, features=features), subjects)
            features = features.assign(**subjects.features.filter([name, f"{name}:missing"]))
            expected[name] += (model.log_values(replace(subjects, features=features), subjects) - before) / 2
    np.testing.assert_allclose(found.effects, expected, atol=1e-9)
    np.testing.assert_allclose(found.start + found.effects.sum(axis=1), model.predict(subjects).location, atol=1e-9)


def test_steps_and_lines_agree_with_a_towns_true_effects():
    made = jobs.simulate(sales=2500, years=3)
    config, _ = town()
    roll = made["roll"][:120]
    explained = jobs.explain(jobs.appraise(config, made["sales"], roll), rows=range(1, 121))
    assert_true_steps(made, roll, explained)
    assert_true_lines(made, roll, explained)


def assert_true_steps(made, roll, explained):
    typical = made["sales"].median(numeric_only=True)
    true_logs = {
        "floor_area": made["truth"]["floor_area"][: len(roll)] * np.log(roll["floor_area"] / typical["floor_area"]),
        "lot_area": 0.12 * np.log(roll["lot_area"] / typical["lot_area"]),
        "grade": 0.06 * (roll["grade"] - typical["grade"]),
    }
    for line, true_log in true_logs.items():
        steps = explained["steps"].query("line == @line")
        shares = steps["amount"] / np.sqrt(steps["typical_value"] * steps["value"])
        assert np.median(np.abs(shares - true_log[steps["row"] - 1].to_numpy())) < 0.015, line
    largest = roll["floor_area"].idxmax()
    page = explained.files[explained["pages"]["page"][largest]].decode()
    amount = explained["steps"].query("row == @largest + 1 and line == 'floor_area'")["amount"].item()
    assert f"+{amount:,.0f}" in page


def assert_true_lines(made, roll, explained):
    lines = explained["adjustments"]
    subject = roll.loc[lines["row"] - 1].reset_index()
    sale = made["sales"].loc[lines["sale_row"] - 1].reset_index()
    truth = made["truth"].set_index("parcel")
    here, there = (truth.loc[each["parcel"]].reset_index() for each in (subject, sale))
    level = np.log(made["true_index"]["index"].to_numpy())
    true_logs = {
        "floor_area": here["floor_area"] * np.log(subject["floor_area"] / sale["floor_area"]),
        "lot_area": 0.12 * np.log(subject["lot_area"] / sale["lot_area"]),
        "grade": 0.06 * (subject["grade"] - sale["grade"]),
        "location": here["location"] - there["location"],
        "time": level[-1] - level[(sale["sold"] - made["true_index"]["period"][0]).dt.days // 7],
    }
    shares = lines["amount"] / np.sqrt(lines["price"] * lines["adjusted_price"])
    for line, true_log in true_logs.items():
        chosen = lines["line"] == line
        correlation = np.corrcoef(shares[chosen], true_log[chosen])[0, 1]
        if line == "location":  # the true surface is too rough for the sales to show, so the line is right on average
            assert correlation > 0.5
            assert np.polyfit(shares[chosen], true_log[chosen], 1)[0] == pytest.approx(1, abs=0.3)
        else:
            assert correlation > 0.85, line
            assert np.abs(shares - true_log)[chosen].median() < 0.012, line
    assert shares[lines["kind"] == "other"].abs().median() < 0.02  # it holds what each sale adds to the value


def test_a_page_has_labels_units_and_blanks_in_words():
    (page,) = jobs.explain(untidy_run(), rows=[1]).files.values()
    for words in (
        "living space",
        "m²",
        "Not recorded: age, kind.",
        "<svg",
        f"{untidy_run()['values']['value'][0]:,.0f}",
    ):
        assert words in page.decode()
    assert b"<svg" not in jobs.explain(untidy_run(located=False), rows=[1]).files.popitem()[1]


def test_what_if():
    run = untidy_run()
    house = run["values"].loc[[1], :"northing"]
    for area, supported in ((house["floor_area"].item() + 5, True), (900, False)):
        result = jobs.explain(run, rows=[2], changes=[f"living space={area}"])
        expected = jobs.value(run, house.assign(floor_area=area))["values"]["value"].item()
        assert result["pages"]["value_with"].item() == pytest.approx(expected)
        assert (b"little support" not in result.files.popitem()[1]) == supported
    for change, words in {"size=1": "no such feature", "floor_area=0": "cannot be", "kind=hut": "no sale"}.items():
        with pytest.raises(InputError, match=words):
            jobs.explain(run, rows=[2], changes=[change])


def test_an_id_cannot_steer_where_a_page_is_written(tmp_path):
    ids = ["../../escaped", "/tmp/escaped", "..\\x", "CON", "a", "A", "report", "row-1", "x" * 400, "東", "a."]
    config, sales = town(200)
    sales.loc[: len(ids) - 1, "parcel"] = ids
    hedonic("appraise", on_disk(tmp_path, config, sales), "--out", "run")
    (tmp_path / "town.parquet").unlink()  # the run folder is enough
    Path("ids.txt").write_text("\n".join(ids), "utf-8")
    before = set(tmp_path.iterdir())
    hedonic("explain", "run", "--ids", "ids.txt", "--out", "pages")
    assert {path.name for path in set(tmp_path.iterdir()) - before} <= {"pages", ".pages.lock"}
    pages = pd.read_parquet("pages/pages.parquet")
    assert pages["property_id"].tolist() == ids
    assert pages["page"].str.fullmatch(r"[\w-]{1,80}\.html").all()
    assert pages["page"].str.casefold().is_unique
    assert {path.name for path in Path("pages").glob("*.html")} == set(pages["page"])
    assert not {"CON.html", "report.html"} & set(pages["page"])
    hedonic("verify", "pages")
    assert "no property 404" in hedonic("explain", "run", "--id", "404", code=2).output


def test_each_market_has_its_own_model_and_an_unvalued_row_a_reason():
    config, sales = nation()
    roll = sales.iloc[[0, 399, 1]].assign(floor_area=[100, 100, -1])
    jobs.save(jobs.appraise(override(config, {"sales.property_id": None}), sales, roll), "run")
    result = jobs.explain("run", rows=[2, 1, 3])
    assert (result["adjustments"].groupby("row")["sale_row"].min() > 200).tolist() == [False, True]
    assert b"could not value it" in result.files["row-3.html"]
    with pytest.raises(InputError, match="Use --row"):
        jobs.explain("run", ["1"])


def test_awkward_properties_have_pages_that_add_up_wherever_the_run_is_moved():
    config, sales = town(300)
    sales.loc[:79, ["easting", "northing"]] = sales.loc[0, ["easting", "northing"]].to_numpy()
    roll = sales.drop_duplicates("parcel", ignore_index=True)[:5]
    roll.loc[1, ["kind", "neighbourhood"]] = ["houseboat", "new"]
    roll.loc[2, "floor_area"] = 3000
    roll.loc[3, "northing"] += 50_000
    roll.loc[4, ["easting", "northing"]] = np.nan
    jobs.save(jobs.appraise(config, sales, roll), "run")
    alone = jobs.explain("run", rows=[2])["adjustments"]
    result = jobs.explain(Path("run").rename("moved"), rows=[5, 4, 3, 2, 1])
    lines = result["adjustments"]
    assert lines.query("row == 2")["amount"].tolist() == alone["amount"].tolist()
    grids = lines.groupby(["row", "rank"])
    assert grids.ngroups == 25
    np.testing.assert_allclose(grids["price"].first() + grids["amount"].sum(), grids["adjusted_price"].first())
    assert not any(re.search(rb"\b(nan|inf)\b", page) for page in result.files.values())


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_page_reads_its_row_as_the_whole_file_was_read(separator):
    """With semicolons, only a later row shows that the lot's point marks thousands, and the note's suggests not."""
    config, sales = town(150)
    lots = sales["lot_area"].round() + 1000
    written = lots.map("{:,.0f}".format)
    if separator == ";":
        written = written.str.replace(",", ".")
        written.iloc[-1] += ",0"
    sales.assign(lot_area=written, note="1.5 ").to_csv("sales.csv", sep=separator, index=False)
    run = jobs.appraise(override(config, {"sales.path": "sales.csv"}))
    (page,) = jobs.explain(run, rows=[1]).files.values()
    assert f">{lots[0]:,.0f}<" in page.decode()


def test_a_run_of_the_first_release():
    run = DATA / "format_1" / "appraise"
    result = jobs.explain(run, rows=[1, 2])
    published = pd.read_parquet(run / "comparables.parquet").query("row == 1")
    grid = printed_grid(result.files[result["pages"]["page"][0]])
    assert grid.loc["Adjusted price"].tolist() == published["adjusted_price"].round().tolist()
    assert (grid.loc["Not itemised"].abs() < 0.1 * grid.loc["Sale price"]).all()


def test_a_page_is_made_from_the_properties_as_they_were_parsed():
    config, sales = town(200)
    run = jobs.appraise(config, sales, sales[:3].assign(lot_area=["1,234", "800,5", "650"]))
    assert run["properties"]["feature:lot_area"].tolist() == [1.234, 800.5, 650]
    before = jobs.explain(run, rows=[1, 3])
    run.tables["values"] = run["values"].loc[:, "valuation_date":]
    assert jobs.explain(run, rows=[1, 3]).files == before.files
