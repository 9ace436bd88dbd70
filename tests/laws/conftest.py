"""A law is a test that takes `case`, and so runs in every market."""

from dataclasses import dataclass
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


@pytest.fixture(scope="session", params=RECIPES)
def case(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("law")
    market = make(request.param)
    config = market.config(folder)
    result = jobs.appraise(config, market.sales, market.roll)
    jobs.save(result, folder / "run")
    return Case(market=market, config=config, result=result, run=folder / "run")
