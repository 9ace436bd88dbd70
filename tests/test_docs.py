"""The manual says what the product does."""

import inspect
import json
import re
import runpy
import shlex

import jsonschema
import pyarrow.parquet as pq
import pytest
import typer.main

from hedonic_cli import jobs
from hedonic_cli.cli.app import app
from hedonic_cli.config import yaml_text
from hedonic_cli.models.registry import MODELS
from hedonic_cli.report.fairness import MEASURE_NAMES
from hedonic_cli.scoring.criteria import METRICS
from tests.support import DATA, ROOT, configure, hedonic, nation, town

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXT = {name: path.read_text("utf-8") for name, path in PAGES.items()}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", TEXT[page], re.DOTALL)


def commands(page):
    return [
        shlex.split(line, comments=True)[1:]
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("hedonic ")
    ]


def test_the_reference_is_in_step_with_the_code():
    for name, text in runpy.run_path(str(ROOT / "docs" / "reference.py"))["pages"]().items():
        assert TEXT[name] == text, f"run `make docs` to rewrite {name}"
    assert [name for name in MODELS if f"`{name}`" not in TEXT["models.md"]] == []
    assert [name for name in METRICS if f"`{name}`" not in TEXT["outputs.md"]] == []
    assert [name for name in jobs.__all__ if not re.search(rf"\b{name}\b", TEXT["api.md"])] == []


def test_each_function_of_the_api_describes_its_arguments():
    for function in filter(inspect.isfunction, (getattr(jobs, name) for name in jobs.__all__)):
        assert [name for name in inspect.signature(function).parameters if f" {name}: " not in function.__doc__] == []


def test_every_table_and_column_that_the_stored_runs_have_is_described():
    described = TEXT["outputs.md"] + TEXT["inputs.md"] + TEXT["scale.md"]
    own = {"geometry", *town()[1].columns, "intercept", "trend", "place", "age:scale"}  # terms, not columns
    for path in sorted(p for p in (DATA / "format_1").glob("*/*.parquet") if p.is_file()):
        columns = [name for name in pq.read_schema(path).names if not re.match(r"E\d|log_feature_|noise|kind\[", name)]
        names = [name for name in [path.stem, *columns] if re.sub("_(se|lower|upper)$", "", name) not in own]
        assert [name for name in names if f"`{name}`" not in described] == [], path


@pytest.mark.parametrize("page", ["README.md", "walkthrough.md"])
def test_a_newcomers_pages_spell_out_the_ratio_statistics(page):
    text = " ".join(TEXT[page].lower().split())
    for statistic in ("cod", "prd", "prb", "mki", "vei"):
        assert MEASURE_NAMES[statistic].lower() in text


def test_each_commands_example_and_the_crontab_line_parse():
    group = typer.main.get_command(app)
    examples = [command.help.split("Example:")[1] for command in group.commands.values()]
    for example in [*examples, re.search(r"\* \* 1 +\S*/(hedonic .*)", TEXT["cron-and-ci.md"])[1]]:
        _, name, *arguments = shlex.split(re.split("&&|>", example)[0])
        assert group.commands[name].make_context(name, arguments).params is not None


@pytest.mark.parametrize("page", [name for name in PAGES if commands(name)])
def test_the_commands_that_a_page_shows_run(page, tmp_path, request):
    """Each page's commands run in order in an empty folder, which holds only the files that the reader brings."""
    (tmp_path / "sales.csv").write_bytes((DATA / "inputs" / "clean.csv").read_bytes())
    config, sales = nation({"sales.path": "nation.parquet", "sales.market": None})
    sales.to_parquet("nation.parquet")
    (tmp_path / "nation.yaml").write_text(config.model_dump_json(by_alias=True))
    for arguments in commands(page):
        if "--scheduler" in arguments:
            arguments[arguments.index("--scheduler") + 1] = request.getfixturevalue("cluster")[0]
        hedonic(*arguments)
    assert list(tmp_path.rglob("manifest.json"))


def test_the_python_and_yaml_examples_run(tmp_path):
    (tmp_path / "example.py").write_text(blocks("api.md", "python")[0])
    assert runpy.run_path("example.py")["values"]["value"].notna().all()
    config, sales = town()
    star = yaml_text.parse(blocks("models.md", "yaml")[0], "models.md")[0]["star"]
    result = jobs.fit_star(configure(config.model_dump(), {f"star.{key}": value for key, value in star.items()}), sales)
    assert {"place", "cells", "slope", "date", "age:scale", "neighbourhood:lot_area"} <= set(result["effects"]["term"])


@pytest.mark.parametrize("name", ["filtering_study", "filtering_sensitivity"])
def test_the_studys_configs_run(name):
    settings = ["evaluate.split.repeats=1", "select.iterations=2000", "select.burn_in=500", "select.draws=50"]
    means = jobs.evaluate(jobs.load_config(ROOT / "configs" / f"{name}.yaml", settings))["means"]
    assert means.query("metric == 'rmse'")["mean"].between(0.1, 0.3).sum() == (7 if name == "filtering_study" else 10)


def test_the_json_schema_takes_the_shipped_configs_and_refuses_a_typo():
    validator = jsonschema.Draft202012Validator(json.loads(hedonic("schema").output))
    for path in (ROOT / "configs").glob("*.yaml"):
        document = json.loads(json.dumps(yaml_text.parse(path.read_text("utf-8"), path.name)[0], default=str))
        validator.validate(document)
        assert not validator.is_valid(document | {"svc": {"solvr": "dense"}})


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for name, text in TEXT.items():
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            path = PAGES[name].parent / target if target else PAGES[name]
            assert path.exists(), (name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (name, target)
        assert name == "README.md" or f"docs/{name}" in TEXT["README.md"]
