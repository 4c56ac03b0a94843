import os
import re
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

import scapi
from scapi.outputs.report.page import render_report
from tests.outputs.report.pages import HOSTILE, assessed, hostile_problem, unsolved, with_costs

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PAPERS = {"A4": 210, "Letter": 216}  # their widths in millimetres
MARGINS, PIXELS_A_MILLIMETRE = 28, 96 / 25.4

pytestmark = pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs chromium on the PATH")


def hostile_spender():
    """Solved without iterating, as its utility is logarithmic."""
    plain = hostile_problem()
    market = scapi.Market(**plain.market.stated(), relative_to={"name": HOSTILE[0] + HOSTILE[1] + HOSTILE[-1]})
    investor = scapi.Investor(1, 1, spending={"discount": 0.03})
    return scapi.solve(scapi.Problem(market, investor, plain.constraints, name=plain.name))


def hostile_committee():
    """With a user's text in each place of the summary that takes some."""
    plain, texts = hostile_problem(), [*HOSTILE[:2], f"`{HOSTILE[0]}`", HOSTILE[-1]]
    provenance = {"from": HOSTILE[0], "to": HOSTILE[1], "warnings": texts, "assumed": texts}
    problem = scapi.Problem(plain.market, plain.investor, plain.constraints, name=plain.name, provenance=provenance)
    return assessed(unsolved(problem), names=(HOSTILE[-1], HOSTILE[1]))


@pytest.mark.parametrize(
    ("make", "charts"), [(lambda: unsolved(hostile_problem()), 5), (hostile_spender, 7), (hostile_committee, 5)]
)
def test_hostile_names_stay_text_and_no_request_leaves_the_page(tmp_path, make, charts):
    assert CHROMIUM, "CI must install chromium"
    result, report, requests = make(), tmp_path / "report.html", []
    problem = result.problem
    report.write_text(render_report(result), encoding="utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        # The page's own content policy would hide a lapse in the escaping.
        page = browser.new_page(viewport={"width": 390, "height": 800}, bypass_csp=True)
        page.on("request", lambda request: requests.append(request.url))
        page.route("http*://**", lambda route: route.abort())
        page.goto(report.as_uri())

        assert page.title().startswith(problem.name)
        assert page.locator("script, b, i, a, link, iframe").count() == 0
        assert set(HOSTILE[:6]) | {r"=1+1\x1b[31m"} <= set(page.locator("#today bdi").all_inner_texts())
        assert set(HOSTILE[:6]) <= set(page.locator("#responses .legend bdi").all_inner_texts())
        assert page.locator("#responses figcaption").all_inner_texts()[:2] == list(problem.market.factors)
        assert "<i>group</i>" in page.locator("#limits").inner_text()
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * charts
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]


def pension():
    """With trading costs, which add a figure, a line and a table."""
    problem = scapi.load_problem(Path(scapi.__file__).parent / "examples" / "pension.yaml", ["trading.cost=0.2%"])
    return with_costs(assessed(unsolved(problem)))


@pytest.mark.parametrize("make", [pension, hostile_committee])
def test_on_paper_the_summary_has_its_own_pages_and_no_table_is_too_wide(make):
    assert CHROMIUM, "CI must install chromium"

    def pages(paper):
        return len(re.findall(rb"/Type /Page\b", page.pdf(format=paper)))

    html = render_report(make())
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        for paper, millimetres in PAPERS.items():
            width = int((millimetres - MARGINS) * PIXELS_A_MILLIMETRE)
            page = browser.new_page(viewport={"width": width, "height": 900})
            page.emulate_media(media="print")
            page.set_content(html)
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            whole = pages(paper)
            page.evaluate("document.querySelectorAll('.part, .part ~ *').forEach(each => each.remove())")
            summary = pages(paper)
            assert 1 <= summary <= 2
            page.set_content(html)
            page.evaluate("document.querySelectorAll('header, .summary').forEach(each => each.remove())")
            assert summary + pages(paper) == whole
        browser.close()
