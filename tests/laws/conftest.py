"""A law is a test that takes `case`, and so runs in every market, and for a schedule too."""

from dataclasses import dataclass, replace
from pathlib import Path

import pytest

from hedonic_cli import jobs
from tests.laws.markets import RECIPES, Market, make


@dataclass(frozen=True)
class Case:
    market: Market
    config: jobs.Config
    result: jobs.Result  # of `appraise`
    run: Path  # the same, saved

    @property
    def counts_own_sales(self):
        """As a schedule with a factor for each region does."""
        return self.result.summary.get("own_sales") == "in region"


SCHEDULE_MARKETS = ["flats", "regions", "last sales", "blanks", "towns"]
CASES = {name: (name, "appraisal") for name in RECIPES}
CASES |= {f"schedule of {name}": (name, "schedule") for name in SCHEDULE_MARKETS}


@pytest.fixture(scope="session", params=CASES)
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("law")
    name, model = CASES[request.param]
    market = replace(make(name), model=model)
    config = market.config(folder)
    result = jobs.appraise(config, market.sales, market.roll)
    jobs.save(result, folder / "run")
    return Case(market=market, config=config, result=result, run=folder / "run")
