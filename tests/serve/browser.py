import contextlib
import shutil

from playwright.sync_api import sync_playwright


@contextlib.contextmanager
def check_in_browser(url):
    """Gives a function that pastes a text, presses the button, and returns the page."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
        )
        page, faults = browser.new_page(viewport={"width": 900, "height": 1000}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request", lambda request: request.url.startswith(url) or faults.append(request.url)
        )
        page.goto(f"{url}/watermark")

        def check(text, api_key=""):
            page.fill("#text", text)
            if api_key:
                page.evaluate("document.getElementById('more').open = true")
                page.fill("#key", api_key)
            with page.expect_response("**/detect"):
                page.click("#check")
            page.wait_for_selector("#check:enabled")
            return page

        yield check
        browser.close()
        assert not faults
