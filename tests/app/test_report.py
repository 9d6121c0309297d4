"""The report, in a real browser."""

import json
import shutil

import pytest
from playwright.sync_api import sync_playwright

from betaform.app import analyze, load, run
from betaform.app.report import render_report
from betaform.app.report_charts import convergence
from support import CASES, program

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
HOSTILE = '</title></pre><script>document.title = "run"</script><img src=x> & "é"'
BEAM = {
    "title": "Block",
    "random": {"P": {"dist": "normal", "mean": 1, "cov": 0.2}},
    "continuum": {"grid": [8, 3, 2], "E": 1000, "nu": 0.3},
    "regions": {"wall": {"x": 0}, "tip": {"x": 8}},
    "supports": {"wall": "xyz"},
    "loads": [{"at": "tip", "force": [0, 0, "-P"]}],
    "limit_states": {"sag": "0.12 + uz(tip)"},
    "targets": {"sag": {"pf": 1e-9}},
}


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield (chromium := driver.chromium.launch(executable_path=program("chromium"), args=QUIET))
        chromium.close()


@pytest.fixture
def visit(browser, tmp_path):
    """Opens a copy of a report that has no other file beside it. Any error or request fails the test."""
    trouble, page = [], browser.new_page()
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("console", lambda message: trouble.append(message.text) if message.type == "error" else None)
    page.on(
        "request",
        lambda r: None if r.url.endswith("alone.html") or r.url[:5] == "data:" else trouble.append(r),
    )

    def opened(folder):
        shutil.copy(folder / "report.html", tmp_path / "alone.html")
        page.goto((tmp_path / "alone.html").as_uri())
        return page

    yield opened
    page.close()
    assert not trouble


@pytest.fixture(scope="module")
def sized(tmp_path_factory):
    folder = tmp_path_factory.mktemp("six_bar")
    return run(CASES / "six_bar.toml", seed=17, out=folder), folder


def rewritten(sized, folder, change):
    data = json.loads((sized[1] / "result.json").read_text())
    change(data)
    (folder / "report.html").write_text(render_report(data, folder), encoding="utf-8")
    return folder


def test_a_run_is_reported_with_the_verdict_first(sized, visit):
    result, folder = sized
    page, system = visit(folder), result.events["system"]
    order = page.eval_on_selector_all("section", "all => all.map(section => section.id)")
    assert order[0] == "verdict"
    assert {"targets", "design", "drivers", "events", "convergence", "assumptions", "input"} <= set(order)
    assert page.inner_text("#verdict").startswith("VERIFIED")
    _, target, estimate, check, _, standing = page.locator("#targets td").all_inner_texts()
    assert float(target) == 1e-3
    assert float(estimate.split()[0]) == pytest.approx(system.pf, rel=1e-3)
    assert float(check.split()[0]) == pytest.approx(system.check.pf, rel=1e-3)
    assert standing == "verified"
    sizes = map(float, page.locator("#design dd").all_inner_texts())
    assert list(sizes) == pytest.approx(list(result.design.values()), rel=1e-5)
    drivers = page.inner_text("#drivers")
    assert f"g1\t{100 * system.importance['g1']:.1f} %" in drivers
    assert f"{100 * result.events['g1'].alpha['P'] ** 2:.1f} %" in drivers
    assert page.locator("#convergence path.line0").first.bounding_box()["height"] > 50
    assert all(words in page.inner_text("#input") for words in ("Seed\t17", f"betaform {result.version}"))
    assert page.text_content("pre") == (CASES / "six_bar.toml").read_text()


def test_it_fits_a_phone_and_a_printed_page(sized, visit):
    page = visit(sized[1])
    page.set_viewport_size({"width": 380, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 672, "height": 900})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 672
    assert page.is_visible(".sign")


def test_a_solid_is_pictured_and_can_be_turned(visit, tmp_path):
    analyze(load(BEAM), method="form", out=tmp_path / "out")
    page = visit(tmp_path / "out")
    assert page.inner_text("#verdict").startswith("ANALYZED")
    assert page.locator("#targets td").last.inner_text() == "above target"
    assert page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth > 500)") == [True] * 2

    def painted():
        """The share of the canvas that the solid covers."""
        return page.evaluate(
            """async () => {
                await new Promise(requestAnimationFrame);
                const pixels = solid.getContext("2d").getImageData(0, 0, solid.width, solid.height).data;
                return 4 * pixels.filter((value, i) => i % 4 == 0 && value < 250).length / pixels.length;
            }"""
        )

    first = painted()
    assert 0.15 < first < 0.8
    page.hover("canvas")
    box = page.locator("canvas").bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 - 150, box["y"] + box["height"] / 2, steps=3)
    page.mouse.up()
    assert painted() < 0.8 * first  # it is now seen nearly end-on
    page.dblclick("canvas")
    assert painted() == first


def test_a_users_text_stays_text(sized, visit, tmp_path):
    def change(data):
        system = data["events"].pop("system") | {"sequences": [{"members": [HOSTILE], "pf": 1e-4}]}
        data["events"][HOSTILE] = system | {"importance": {HOSTILE: 0.5}, "reason": HOSTILE}
        data["input"] = {"file": HOSTILE, "text": HOSTILE, "overrides": [HOSTILE]}
        data["history"] = [step | {"betas": {HOSTILE: 3.0}} for step in data["history"]]
        data |= {
            "title": HOSTILE,
            "warnings": [HOSTILE],
            "description": [HOSTILE],
            "more": {HOSTILE: [HOSTILE]},
        }
        data["design"][HOSTILE] = 1.0

    page = visit(rewritten(sized, tmp_path, change))
    assert page.title() == page.inner_text("h1") == page.text_content("pre") == HOSTILE
    assert page.locator("script, img").count() == 0
    assert all(HOSTILE in text for text in page.locator("section").all_inner_texts())


@pytest.mark.parametrize("status", ["not_verified", "infeasible", "not_converged"])
def test_a_result_without_an_answer_never_looks_verified(status, sized, visit, tmp_path):
    def change(data):
        unknown = {"pf": None, "beta": None, "method": "form", "cov": None, "converged": False}
        system = unknown | {
            "target": 1e-3,
            "verified": False,
            "check": unknown | {"pf": 0.0, "bounds": [0, None]},
        }
        data |= {"status": status, "objective": None, "events": {"system": system, "g1": unknown}}
        data["constraints"] = {"slender": {"violation": None, "holds": False}}
        data["history"] = [{"cost": None, "violation": 0.0, "betas": {"system": None}}] * 3

    page = visit(rewritten(sized, tmp_path, change))
    assert page.inner_text("#verdict").startswith(status.replace("_", " ").upper())
    assert page.locator(".good").count() == 0
    assert page.locator("#targets td").last.inner_text() == "not verified"
    assert "None" not in page.inner_text("body")


@pytest.mark.parametrize("costs", [[1e30, 5.0, 4.0, 3.9], [0.0, 0.0], [-2e-9, -3e-9], [7.0, 7.0 + 1e-14]])
def test_charts_scale_to_the_end_of_any_history(costs):
    (chart,) = convergence([{"cost": cost} for cost in costs])
    labels = [label for _, label in chart.up]
    assert 2 <= len(set(labels)) == len(labels) <= 7
    (low, first), (high, last) = chart.up[0], chart.up[-1]
    end = float(chart.lines[""].split(",")[-1])
    span = float(last) - float(first)
    assert float(first) + span * (end - low) / (high - low) == pytest.approx(costs[-1], abs=span / 200)
