"""The report in Chromium: its slider, its tips, hostile names, and no script or network."""

import base64
import csv
import json
import os
import shutil
from dataclasses import replace

import numpy as np
import pytest
from commandline import run

import oed
from oed.candidates import Candidates
from oed.geometry.cells import Cells, Nodes
from oed.geometry.scene import Block, Scene
from oed.report.content import Content
from oed.report.page import report
from oed.report.result import result_of

HOSTILE = [
    "</script><script>window.hacked=1</script>",
    '"><img src=x onerror=window.hacked=1>',
    "</title></text></svg><svg onload=window.hacked=1>",
    "<!-- $\\frac{$ &amp; {} $& '",
    "javascript:window.hacked=1//__proto__",
]
NAMES = [*HOSTILE, "plain", "井戸 7"]
SCENARIOS = [HOSTILE[1], "<script>window.hacked=1<!--"]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and shutil.which("chromedriver")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("install chromium and its driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1100,1500"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A run with hostile text in the names of sites, scenarios and a file."""
    folder = tmp_path_factory.mktemp("report")
    with open(folder / "<b id=hacked>.csv", "w", newline="", encoding="utf-8") as file:
        places = zip(NAMES, np.linspace(0.1, 0.9, 7), [0.2, 0.8, 0.5] * 3, strict=False)
        csv.writer(file).writerows([("name", "x", "y"), *places])
    scenarios = ", ".join(
        f"{json.dumps(name)}={{coefficients={{k={k}}}}}"
        for name, k in zip(SCENARIOS, (0.1, 0.02), strict=True)
    )
    sensors = 'sensors={file="<b id=hacked>.csv", noise_std=0.05}'
    run(folder, sensors, f"scenarios={{{scenarios}}}", "goal={}", "design.budget=4", report=True)
    return folder / "results"


def visible(browser, selector):
    return [e for e in browser.find_elements("css selector", selector) if e.is_displayed()]


def chosen(browser):
    return {NAMES[int(e.get_attribute("data-site"))] for e in visible(browser, ".site.chosen")}


def tip_of(browser, number):
    from selenium.webdriver import ActionChains

    site = browser.find_element("css selector", f'.site[data-site="{number}"]')
    mark = [*site.find_elements("css selector", "circle"), site][0]
    ActionChains(browser, duration=0).move_to_element(mark).perform()
    return browser.find_element("id", "tip").text


def assert_harmless(browser):
    assert browser.execute_script("return window.hacked") is None  # an element of that id too
    assert len(browser.find_elements("css selector", "script")) == 2
    assert browser.find_elements("css selector", "[href], [onerror], [onload]") == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    pictures = "[...document.images].every(i => i.src.startsWith('data:') && i.naturalWidth)"
    assert browser.execute_script(f"return {pictures}")
    assert browser.get_log("browser") == []


def test_a_reader_moves_along_the_budgets(browser, folder):
    from selenium.webdriver import Keys

    result = json.loads((folder / "result.json").read_text())
    browser.get((folder / "report.html").as_uri())
    slider, pictures = browser.find_element("id", "budget"), set()
    for step in [*result["budgets"][::-1], {"sensors": [], "value": result["prior_value"]}]:
        assert chosen(browser) == set(step["sensors"])
        value = float(browser.find_element("css selector", "output").text.split()[-1])
        assert value == pytest.approx(step["value"], rel=0.05)
        pictures.add(visible(browser, "[data-stage] img")[0].get_attribute("src"))
        slider.send_keys(Keys.LEFT)
    assert len(pictures) == 5
    browser.execute_script("dispatchEvent(new Event('beforeprint'))")
    assert chosen(browser) == {sensor["name"] for sensor in result["sensors"]}


def test_hostile_names_stay_text(browser, folder):
    result = json.loads((folder / "result.json").read_text())
    losses = {entry["name"]: entry["lost_if_it_fails"] for entry in result["contributions"]}
    browser.get((folder / "report.html").as_uri())
    for number, name in enumerate(NAMES):
        tip = tip_of(browser, number)
        assert tip.startswith(f"{name} at (")
        if name in losses:
            assert float(tip.split()[-1][:-1]) == pytest.approx(losses[name], rel=0.05)
    cells = [cell.text for cell in browser.find_elements("css selector", "td")]
    assert {*losses, *SCENARIOS} <= set(cells)
    assert_harmless(browser)


def test_sites_without_places_tell_their_worth(browser, tmp_path):
    forward = np.random.default_rng(0).standard_normal((7, 3))
    reduced = oed.ReducedModel.from_arrays(forward, prior_root=np.eye(3), noise_std=1, names=NAMES)
    design = oed.select(reduced, 2)
    browser.get(oed.write_report(reduced, design, tmp_path / "report.html").as_uri())
    for number in set(range(7)) - set(design.indices):
        rows = forward[[*design.indices, number]]
        gain = design.value - np.trace(np.linalg.inv(np.eye(3) + rows.T @ rows))
        heading, worth = tip_of(browser, number).splitlines()
        assert heading == NAMES[number]
        assert float(worth.split()[-1][:-1]) == pytest.approx(gain, rel=6e-3)
    assert_harmless(browser)


@pytest.mark.parametrize(
    "text", ["".join(HOSTILE), "\x00\x1b\u202e\ud800$^$" + "W" * 5000], ids=["markup", "long"]
)
def test_hostile_text_in_every_other_place(browser, text, tmp_path):
    """As the name of an instrument, an unknown, a component of the goal, a key and a warning."""
    forward, places = np.random.default_rng(0).standard_normal((2, 3)), [[0.2], [0.7]]
    reduced = oed.ReducedModel.from_arrays(forward, prior_root=np.eye(3), noise_std=1, goal=forward)
    one = Candidates.describe(2, 1.0, places, ["new", text], existing=[1])
    reduced = replace(reduced, candidates=Candidates.join({text: one}))
    design, ends = oed.select(reduced, 1), np.array([[0.0], [1.0]])
    rod = Cells("interval", ends, np.array([[0, 1]]), ends)
    blocks = Block(text, 0, 2, Nodes(rod, rod.connectivity, ends)), Block(text, 2, 1, knots=ends[0])
    accuracy = {"trusted": False, "advice": [text]}
    result = result_of(design, reduced, goal_names=[text] * 2, warnings=[text], accuracy=accuracy)
    content = Content(
        result, Scene(rod, None, blocks=blocks), {"mean": np.arange(3.0)},
        {"files": [text], "tables": {text: {text: text}}}, model=reduced, design=design,
    )  # fmt: skip
    (tmp_path / "report.html").write_text(report(content), "utf-8")
    browser.get((tmp_path / "report.html").as_uri())
    assert browser.find_element("css selector", ".warning").text.endswith(text[-30:])
    assert browser.execute_script("return document.body.scrollWidth <= innerWidth")
    assert_harmless(browser)


def test_it_reads_without_scripts_and_on_paper(browser, folder):
    names = {
        sensor["name"] for sensor in json.loads((folder / "result.json").read_text())["sensors"]
    }
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.get((folder / "report.html").as_uri())
        assert browser.find_element("css selector", ".answer").text.startswith("Measure at ")
        assert chosen(browser) == names
        assert visible(browser, "#budget") == []
        assert len(visible(browser, "[data-stage] img")) == 1
        titles = browser.find_elements("css selector", ".site title")
        assert {title.get_attribute("textContent").split(" at (")[0] for title in titles} == {
            *NAMES
        }
        assert 2 <= base64.b64decode(browser.print_page()).count(b"/Type /Page\n") <= 5
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
