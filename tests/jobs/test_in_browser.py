"""The report, its map and a property's page, with hostile text in ids and labels."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hedonic_cli import jobs
from hedonic_cli.config import override
from tests.browser import needs_chromium, printed_pages, probed
from tests.support import town

pytestmark = needs_chromium

HOSTILE = "</script><img src=x onerror=\"document.title='ran'\"><!-- 東"
MAP = """
const field = (id) => page.getElementById(id), plot = view.Bokeh.index.roots[0];
const drawn = () => plot.model.renderers[0].data_source.data.x.length;
const find = async (id) => { field("map-id").value = id; field("map-search").requestSubmit(); await pause(); };
"""


@cache
def hostile_run():
    office = {"name": HOSTILE, "currency": "<img>{}", "appeal": HOSTILE, "words": {"kind": {"detached": HOSTILE}}}
    changes = {"features.floor_area.label": HOSTILE, "features.age.unit": HOSTILE, "appraise.show": ["address"]}
    config, sales = town(300, changes=changes | {"office": office})
    sales.loc[0, "parcel"] = HOSTILE
    sales["address"] = [f"{number} {HOSTILE}" for number in sales.index]
    pd.DataFrame({"parcel": [HOSTILE], "value": 1000, "reason": HOSTILE}).to_csv("own.csv", index=False)
    config = override(config, {"appraise.overrides": "own.csv", "appraise.previous": "own.csv"})
    return jobs.appraise(config, sales.replace({"kind": {"terraced": HOSTILE}}))


@pytest.mark.parametrize("width", [360, 1280])
def test_pages_fit_their_screens_and_run_no_text(width):
    Path("report.html").write_bytes(hostile_run().files["report.html"])
    Path("property.html").write_bytes(*jobs.explain(hostile_run(), [HOSTILE]).files.values())
    script = """return {width: page.documentElement.scrollWidth, title: page.title, text: page.body.innerText,
        images: [...page.images].map((image) => image.naturalWidth && image.width)};"""
    report, page = (probed(name, script, width) for name in ("report.html", "property.html"))
    for found in (report, page):
        assert found["width"] <= width
        assert found["title"] != "ran"
        assert HOSTILE in found["text"]
    assert len(report["images"]) >= 8
    assert min(report["images"]) > 280
    assert page["images"] == []


def test_on_a_phone_every_comparable_is_whole_and_in_view():
    Path("property.html").write_bytes(*jobs.explain(jobs.appraise(*town(300)), rows=[2]).files.values())
    script = """const shown = [...page.querySelectorAll("th, td")].filter((cell) => cell.offsetParent);
        return {right: Math.max(...shown.map((cell) => cell.getBoundingClientRect().right)),
        adjusted: shown.filter((cell) => cell.innerText.startsWith("Adjusted price")).length};"""
    found = probed("property.html", script, width=360)
    assert found["adjusted"] == 5
    assert found["right"] <= 360


def test_on_paper():
    Path("report.html").write_bytes(hostile_run().files["report.html"])
    Path("property.html").write_bytes(*jobs.explain(jobs.appraise(*town(300)), rows=[2]).files.values())
    assert 2 <= printed_pages("report.html") <= 12
    assert printed_pages("property.html") <= 2


def test_the_map_finds_an_id_and_answers_a_click():
    run = hostile_run()
    Path("report.html").write_bytes(run.files["report.html"])
    script = f"""{MAP}
    const found = {{layers: [...field("map-layer").options].map((option) => option.text), all: drawn()}};
    await find({json.dumps(HOSTILE).replace("<", chr(92) + "u003c")});
    Object.assign(found, {{searched: field("map-found").textContent, near: drawn()}});
    await find("nothing");
    found.missed = field("map-found").textContent;
    const frame = plot.frame.bbox, surface = plot.canvas_view.events_el, box = surface.getBoundingClientRect();
    const middle = {{clientX: box.left + frame.hcenter, clientY: box.top + frame.vcenter, buttons: 1}};
    surface.setPointerCapture = () => {{}};
    for (const kind of ["pointerdown", "pointerup"]) {{
      surface.dispatchEvent(new view.PointerEvent(kind, {{...middle, isPrimary: true, bubbles: true, composed: true}}));
    }}
    await pause();
    found.clicked = field("map-found").textContent;
    field("map-layer").selectedIndex = found.layers.indexOf("Confidence");
    field("map-layer").dispatchEvent(new view.Event("change"));
    return {{...found, highest: Math.max(...plot.model.renderers[0].data_source.data.value), title: page.title}};"""
    found = probed("report.html", script)
    assert "error" not in found, found
    assert {"Value", "Confidence", "Value ÷ price of tested sales", f"Value per unit of {HOSTILE}"} <= set(
        found["layers"]
    )
    assert found["searched"].startswith(f"{HOSTILE}\n0 {HOSTILE}\nValue: {run['values']['value'][0]:,.0f}\n")
    assert found["near"] < found["all"] == 300
    assert found["missed"].startswith("Nothing on the map")
    assert found["clicked"] == found["searched"]
    assert 0 < found["highest"] < 1
    assert found["title"] != "ran"


def test_the_map_of_a_large_roll_is_averaged_until_one_zooms_in():
    config, sales = town(300)
    rng = np.random.default_rng(0)
    roll = sales.sample(200_000, replace=True, random_state=0).assign(parcel=pd.RangeIndex(200_000).astype("str"))
    roll[["easting", "northing"]] += rng.normal(0, 100, (200_000, 2))
    jobs.save(jobs.value(jobs.fit_star(config, sales), roll), "run")
    jobs.report("run")
    script = f"""{MAP}
    const found = {{all: drawn(), status: field("map-status").textContent}};
    await find("199999");
    return {{...found, searched: field("map-found").textContent, after: field("map-status").textContent}};"""
    found = probed("run/report.html", script)
    assert found["all"] < 15_000
    assert "averaged" in found["status"]
    assert "averaged" not in found["after"]
    assert found["searched"].startswith("199999\n")
