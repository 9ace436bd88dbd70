import json
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.runs.read import StoredRun
from hedonic_cli.verifying.differences import differences
from tests.support import hedonic, nation, on_disk, town

MAIN = {
    "check": "sales",
    "eigenfilter": "eigenvalues",
    "select": "inclusion",
    "fit-svc": "parameters",
    "fit-star": "effects",
    "index": "index",
    "evaluate": "scores",
    "appraise": "ratios",
}
CHANGES = {"evaluate": {"models": ["constant"]}, "index.frequency": "month"}


@pytest.mark.parametrize("command", MAIN)
def test_each_market_gets_what_it_would_alone(tmp_path, command):
    config, sales = nation(CHANGES)
    hedonic(command, on_disk(tmp_path, config, sales), "--out", "run")
    table = pd.read_parquet(f"run/{MAIN[command]}.parquet")
    assert sorted(path.name for path in Path(f"run/{MAIN[command]}.parquet").iterdir()) == [
        "market=North",
        "market=S%C3%BCd%2FOst",
    ]
    alone = getattr(jobs, command.replace("-", "_"))(town(changes=CHANGES)[0], sales.query("city == 'Süd/Ost'"))[
        MAIN[command]
    ]
    ours, theirs = (t.select_dtypes("float") for t in (table.query("market == 'Süd/Ost'"), alone))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-10)
    if command in ("fit-svc", "index"):
        hedonic("verify", "run")
        assert "Süd/Ost: what" in jobs.report("run").files["report.html"].decode()


@pytest.mark.parametrize("command", ["fit-svc", "appraise"])
def test_a_failed_market_sets_the_exit_code_and_each_property_goes_to_its_own_model(tmp_path, command):
    config, sales = nation({"appraise.roll": "roll.parquet"})
    sales = pd.concat([sales, sales[:3].assign(city="Tiny"), sales[:1].assign(city=None)], ignore_index=True)
    roll = sales.sample(frac=1, random_state=0).drop(columns="price").reset_index(drop=True)
    roll.to_parquet("roll.parquet")
    assert (
        "The market Tiny failed. 3 sales are too few"
        in hedonic(command, on_disk(tmp_path, config, sales), "--out", "run", "--quiet", code=1).output
    )
    summary = json.loads(Path("run/summary.json").read_text())
    assert (summary["rows_used"], summary["rows_rejected"], list(summary["failed_markets"])) == (400, 4, ["Tiny"])
    hedonic("value", "run", "roll.parquet", "--out", "values")
    values = geopandas.read_parquet("values/values.parquet")
    known = roll["city"].isin(["North", "Süd/Ost"])
    assert values["parcel"].tolist() == roll["parcel"].tolist()
    assert values["value"].notna().tolist() == known.tolist()
    assert set(values["flags"][~known]) == {"not_valued: its market has no model"}
    level = values.groupby("market")["value"].median()
    assert level["Süd/Ost"] > 4 * level["North"]
    if command == "appraise":
        own = geopandas.read_parquet("run/values.parquet")
        pd.testing.assert_frame_equal(
            own[["parcel", "value", "flags", "market"]], values[["parcel", "value", "flags", "market"]]
        )


def test_a_market_that_fails_an_update_keeps_its_series(tmp_path):
    config, sales = nation(CHANGES)
    hedonic("index", on_disk(tmp_path, config, sales), "--update", "--as-of", "2016-06-30", "--out", "run")
    north = pd.read_parquet("run/index.parquet/market=North")
    hedonic("index", on_disk(tmp_path, config, sales.query("city != 'North'")), "--update", "--out", "run", code=1)
    pd.testing.assert_frame_equal(pd.read_parquet("run/index.parquet/market=North"), north)
    hedonic("verify", "run")
    hedonic("index", on_disk(tmp_path, config, sales), "--update", "--out", "run")
    assert pd.read_parquet("run/vintages.parquet").groupby("market")["vintage"].max().tolist() == [2, 2]
    assert (
        "sales.market"
        in hedonic("index", "town.yaml", "--update", "--out", "run", "--set", "sales.market=null", code=2).output
    )


def test_rows_and_results_that_wait_on_disk_are_those_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("hedonic_cli.pipeline.rows.BATCH_ROWS", 70)
    monkeypatch.setattr("hedonic_cli.runs.parts.GROUP_ROWS", 30)
    monkeypatch.setattr("hedonic_cli.runs.parts.MERGED_ROWS", 110)
    config, sales = nation({"appraise.roll": "roll.parquet", "appraise.formats": ["csv"]})
    sales = sales.sample(frac=1, random_state=0).reset_index(drop=True)
    sales.loc[sales["city"] == "North", "kind"] = "house"  # so that its tables lack some terms
    sales.loc[7, "price"] = 1
    sales.assign(city=sales["city"].mask(sales.index % 50 == 0, "Elsewhere")).to_parquet("roll.parquet")
    path = on_disk(tmp_path, config, sales)
    with monkeypatch.context() as patch:
        patch.setattr("hedonic_cli.pipeline.rows.read_table", None)  # the whole file is never read at once
        hedonic("appraise", path, "--out", "run")
    jobs.save(jobs.appraise(path), "held")
    held = StoredRun("held")
    stored = StoredRun("run")
    assert stored.summary["valued"] == held.summary["valued"] == 392
    assert sorted(stored.table_names) == sorted(held.table_names)
    for name in held.table_names:
        assert not differences(stored.table(name), held.table(name), tolerance=0), name
    assert Path("run/values.csv").read_bytes().count(b"\n") == 401
