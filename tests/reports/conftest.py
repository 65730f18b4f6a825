import shutil

import pytest

import bgre_jax as bg
from tests.estimation.small_fits import quiet_fit
from tests.reports.looking import FORMULA, awkward_firms


@pytest.fixture(scope="session")
def fit():
    """Two plain groups, of firms whose names are hard to show."""
    return quiet_fit(FORMULA, awkward_firms(), model="ti-hetero", chains=4, draws=1000)


@pytest.fixture(scope="session")
def backtest():
    data = awkward_firms()
    models = {"<b>$ols$": "ols"}
    return bg.backtest(
        "invest", data, unit="firm", time="year", models=models, origins=4, horizon=2
    )


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running, so it is stopped before other modules' tests."""
    sync_api = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, ["chromium", "google-chrome"])), None)
    if program is None:
        pytest.skip("needs chromium or google-chrome on the PATH")
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--disable-quic"])


@pytest.fixture
def visit(browser):
    """Open a file, and return its page and what else that asked for, none of which is let through.

    The page's own content policy is lifted, so that it cannot hide a request or a script, unless
    the visit is `guarded`. An error in a script fails the test.
    """
    contexts = [browser.new_context(bypass_csp=lifted, offline=True) for lifted in (True, False)]
    errors = []

    def visit(path, width=1100, guarded=False):
        page, requests = contexts[guarded].new_page(), []
        page.on("pageerror", lambda error: errors.append(error))

        def intercept(route):
            if route.request.url == path.as_uri():
                return route.continue_()
            requests.append(route.request.url)
            return route.abort()

        page.route("**/*", intercept)
        page.set_viewport_size({"width": width, "height": 700})
        page.goto(path.as_uri())
        return page, requests

    yield visit
    for context in contexts:
        context.close()
    assert errors == []
