"""How good the comparable sales are, and how long property pages take."""

from unittest import mock

import numpy as np
import pandas as pd

from benchmarks.common import ROOT, random_split, show
from hedonic_cli.engines import neighbourhood
from hedonic_cli.explain.comparables import comparables_table
from hedonic_cli.explain.grids import adjustments

SUBJECTS = 600
LIKENESS_ALONE = 1e6  # as the cost of dissimilarity, beside which adjustments are nothing


def _quality(model, subjects):
    table = comparables_table(subjects, model.comparables(subjects, model.predict(subjects).location, 5))
    lines = adjustments(model, subjects, table, blanks=[set()] * len(table))  # the clean markets have none
    gross = (lines["amount"].abs() / lines["price"]).groupby([lines["row"], lines["rank"]]).sum()
    ratio = table["adjusted_price"] / table["row"].map(pd.Series(subjects.price, subjects.row))
    return {
        "gross": 100 * gross.median(),
        "each from the price": 100 * (ratio - 1).abs().median(),
        "their mean from the price": 100 * (ratio.groupby(table["row"]).mean() - 1).abs().median(),
        "distance": table["distance"].median(),
    }


def comparables(bench):
    """Medians over five comparables of each of some held-out sales, on the random splits."""
    rows = {}
    for market in ("seattle", "lucas"):
        prepared, test = random_split(bench.config(market))
        model = prepared.fit("appraisal").model
        subjects = prepared.guard.as_seen(test.take(np.linspace(0, len(test) - 1, SUBJECTS).astype(int)))
        rows[market, "least adjustment"] = _quality(model, subjects)
        with mock.patch.object(neighbourhood, "DISSIMILARITY_COST", LIKENESS_ALONE):
            rows[market, "likeness alone"] = _quality(model, subjects)
    show(pd.DataFrame(rows).T, 1)


def explain_time(bench):
    """The whole `explain` command, on the demo's run of Seattle since 2014."""
    recent = ["--set", "sales.keep.sale_date.min=2014-01-01"]
    bench.command("appraise", ROOT / "configs" / "seattle.yaml", *recent, "--out", "run", "--quiet")
    rows = pd.read_parquet(bench.scratch / "run" / "values.parquet")["row"]
    for count in (1, 1000):
        asked = [word for row in rows.sample(count, random_state=0) for word in ("--row", row)]
        print(f"  {count:,}: {bench.command('explain', 'run', *asked, '--quiet')[0]:.1f} s")


BENCHMARKS = (comparables, explain_time)
