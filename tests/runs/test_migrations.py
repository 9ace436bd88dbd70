"""A stored run does not depend on today's code: not on its constants, its tree inputs or its defaults."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import Config, stored
from hedonic_cli.config.sales import Feature, SalesSource
from hedonic_cli.errors import InputError
from hedonic_cli.features import design, smooth_trend, trend
from hedonic_cli.models import tree_inputs
from hedonic_cli.models.appraisal import directions, estimator, neighbours, regression, trees
from hedonic_cli.pipeline.valuer import Valuer
from hedonic_cli.plain import pack
from hedonic_cli.runs import manifest, migrations
from hedonic_cli.runs.read import StoredRun
from tests.support import DATA, hedonic, town

FULL = DATA / "format_1_full"


def keys_of(document):
    """The nested keys of a record, without its numbers."""
    if isinstance(document, dict) and not {"shape", "table"} & set(document):
        return {key: keys_of(item) for key, item in document.items()}
    return [keys_of(item) for item in document if isinstance(item, dict)] if isinstance(document, list) else None


def test_every_earlier_format_has_its_steps():
    assert sorted(migrations.STEPS) == list(range(1, manifest.FORMAT_VERSION))


def test_a_migrated_model_can_be_saved_again_in_todays_format():
    valuer = Valuer.load(StoredRun(FULL / "appraise").saved("model"))
    assert len(valuer.model.inputs.names) == len(valuer.model.spread.gains())
    again = jobs.Result("appraise", config=valuer.config, records={"model": pack(valuer)})
    jobs.save(again, "again")
    first, second = (jobs.value(run, FULL / "roll.parquet")["values"] for run in (FULL / "appraise", "again"))
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize("release", ["first", "this"])
def test_new_constants_and_new_tree_inputs_leave_a_saved_models_values_alone(monkeypatch, release):
    run = FULL / "appraise"
    if release == "this":
        run = "run"
        jobs.save(jobs.appraise(*town(900, years=3, changes={"features.age.direction": "down"})), run)
    before = jobs.value(run, FULL / "roll.parquet", date="2018-09-01")["values"]
    own_columns = tree_inputs._own_columns
    monkeypatch.setattr(tree_inputs, "_own_columns", lambda rows: {"new": np.ones(len(rows))} | own_columns(rows))
    monkeypatch.setattr(neighbours, "KERNELS", neighbours.KERNELS[::-1])
    for module in (directions, estimator, neighbours, regression, trees, trend, smooth_trend, design, tree_inputs):
        for name, number in vars(module).copy().items():
            if name.isupper() and isinstance(number, int | float) and name not in ("YEAR", "NO_NEIGHBOUR", "UNSOLD"):
                monkeypatch.setattr(module, name, 2 * number)
    after = jobs.value(run, FULL / "roll.parquet", date="2018-09-01")["values"]
    pd.testing.assert_frame_equal(before, after, check_exact=True)


def test_a_key_that_a_stored_config_lacks_takes_the_behaviour_of_its_day(monkeypatch):
    monkeypatch.setitem(stored.BEFORE_THE_KEY, SalesSource, {"max_rejected": 1.0, "same_day": "reject"})
    monkeypatch.setitem(stored.BEFORE_THE_KEY, Feature, {"standardize": False})
    document = {"sales": {"price": "price", "same_day": "keep"}, "features": {"size": {}}}
    config = stored.stored_section(Config, document)
    assert config.sales.max_rejected == 1
    assert config.sales.same_day == "keep"
    assert config.features["size"].standardize is False


def test_every_key_added_since_the_first_release_says_what_its_absence_meant():
    document = StoredRun(FULL / "appraise").manifest.config
    today = stored.stored_section(Config, document).model_dump(mode="json", by_alias=True)
    assert keys_of(stored.completed(Config, document)) == keys_of(today)


def test_a_folder_from_a_later_release_is_refused_and_left_alone():
    run = shutil.copytree(FULL / "fit-svc", "run")
    later = {"format_version": manifest.FORMAT_VERSION + 1, "versions": {"hedonic": "7.0.0"}}
    (StoredRun(run).path / "manifest.json").write_text(json.dumps(later))
    for use in (jobs.verify, jobs.report, lambda run: jobs.save(jobs.simulate(sales=20), run, replace=True)):
        with pytest.raises(InputError, match=r"from a later hedonic .* Upgrade hedonic to 7\.0\.0"):
            use(run)


@pytest.fixture
def office(tmp_path):
    """The first release's runs. Today's fits give something else."""
    return shutil.copytree(FULL, tmp_path / "office")


@pytest.mark.parametrize(("name", "table"), [("appraise", "values"), ("fit-svc", "coefficients")])
def test_a_run_that_cannot_be_repeated_is_checked_by_its_digests_and_saved_model(office, name, table):
    done = hedonic("verify", office / name, "--json", "--quiet")
    summary = json.loads(done.stdout)
    assert summary["verified"]
    assert not summary["repeated"]
    assert table in summary["tables"]
    assert "checked only the digests" in done.stderr
    assert "verify it with hedonic 1.0.0" in done.stderr


def test_such_a_run_still_fails_when_its_figures_are_not_its_models(office):
    run = office / "fit-svc"
    table = pd.read_parquet(run / "coefficients.parquet")
    table.assign(intercept=table["intercept"] + 0.01).to_parquet(run / "coefficients.parquet")
    assert "coefficients.parquet is missing or was changed" in hedonic("verify", run, code=1).output
    described = json.loads((run / "manifest.json").read_text())
    described["outputs"]["coefficients.parquet"] = manifest.sha256(run / "coefficients.parquet")
    (run / "manifest.json").write_text(json.dumps(described))
    assert "differs: column 'intercept'" in hedonic("verify", run, code=1).output


def test_a_run_that_can_be_repeated_is():
    summary = jobs.verify(DATA / "format_2" / "eigenfilter").summary
    assert summary["verified"]
    assert summary["repeated"]
