import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from hedonic_cli.runs.manifest import sha256
from hedonic_cli.verifying.differences import differences
from tests.support import hedonic, on_disk, town

CHANGES = {
    "evaluate": {"models": ["constant", "median"], "split": {"repeats": 3}},
    "index": {"frequency": "month", "strata": "kind"},
}
COMMANDS = ["check", "eigenfilter", "select", "fit-svc", "fit-star", "index", "evaluate", "appraise"]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_run_verifies_and_the_order_of_rows_changes_no_number(tmp_path, command):
    config, sales = town(300, changes=CHANGES)
    hedonic(command, on_disk(tmp_path, config, sales))
    run = Path("runs/town") / command
    assert json.loads(hedonic("verify", run, "--json").stdout)["verified"]
    shuffled = sales.sample(frac=1, random_state=0)
    hedonic(command, on_disk(tmp_path, config, shuffled, "shuffled"), "--out", "other")
    for path in run.glob("*.parquet"):
        first = pd.read_parquet(path)
        second = pd.read_parquet(Path("other") / path.name)
        if path.stem == "values":
            second = second.set_index(shuffled.index).sort_index()
        for column in {"row", "sale_row"} & set(second):
            second[column] = shuffled.index[second[column] - 1] + 1
        if {"row", "sale_row"} & set(first):
            keys = [key for key in ("model", "fold", "row", "rank", "finding", "sale_row") if key in first]
            first, second = (table.sort_values(keys, ignore_index=True) for table in (first, second))
        pd.testing.assert_frame_equal(first, second, rtol=1e-9, obj=path.name)


def test_the_other_commands_verify(tmp_path):
    hedonic("simulate", "--sales", 200, "--out", "town")
    hedonic("fit-svc", "town/config.yaml")
    hedonic("value", "runs/city/fit-svc", "town/sales.parquet", "--date", "own")
    hedonic(
        "ratio-study",
        "runs/city/value/values.parquet",
        "--value",
        "value",
        "--price",
        "price",
        "--by",
        "kind",
        "--trim",
    )
    for run in ("town", "runs/city/value", "runs/values/ratio-study"):
        assert hedonic("verify", run, "--quiet").output == ""


@pytest.fixture
def run(tmp_path):
    (tmp_path / "office").mkdir()
    hedonic("fit-svc", on_disk(tmp_path / "office", *town(200)), "--out", "office/run")
    return tmp_path / "office" / "run"


def test_the_manifest_records_what_a_rerun_needs(run):
    manifest = json.loads((run / "manifest.json").read_text())
    assert manifest["inputs"] == {str(run.parent / "town.parquet"): sha256(run.parent / "town.parquet")}
    assert manifest["seed"] == 1
    assert manifest["config"]["svc"]["neighbours"] == 30
    assert manifest["factorisation"] in ("cholmod", "superlu")
    assert "numpy" in manifest["versions"]


def test_a_changed_input_is_named(run):
    town(201)[1].to_parquet(run.parent / "town.parquet")
    assert "town.parquet was changed" in hedonic("verify", run, code=1).output


@pytest.mark.parametrize(("factor", "code"), [(1 + 1e-9, 0), (1 + 1e-4, 1)])
def test_a_number_that_no_longer_comes_out_is_named(run, factor, code):
    table = pd.read_parquet(run / "parameters.parquet")
    manifest = json.loads((run / "manifest.json").read_text())
    table.assign(range=table["range"] * factor).to_parquet(run / "parameters.parquet")
    assert "parameters.parquet is missing or was changed" in hedonic("verify", run, code=1).output
    manifest["outputs"]["parameters.parquet"] = sha256(run / "parameters.parquet")
    (run / "manifest.json").write_text(json.dumps(manifest))
    assert ("parameters.parquet differs: column 'range'" in hedonic("verify", run, code=code).output) == bool(code)


def test_a_run_verifies_after_moving_alone_or_with_its_inputs(run, tmp_path):
    hedonic("verify", shutil.copytree(run, tmp_path / "alone"))
    (tmp_path / "office").rename(tmp_path / "clone")
    hedonic("verify", tmp_path / "clone" / "run")
    assert "is missing" in hedonic("verify", tmp_path / "alone", code=1).output


def test_a_list_agrees_with_itself_read_back_from_parquet():
    made = pd.DataFrame({"terms": [["area", "lot"], []]})
    made.to_parquet("models.parquet")
    assert not differences(pd.read_parquet("models.parquet"), made, 0)
    assert differences(pd.read_parquet("models.parquet"), made[::-1].reset_index(drop=True), 0)
