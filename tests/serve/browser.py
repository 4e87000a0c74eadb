import contextlib
import shutil

from playwright.sync_api import sync_playwright


def launch(playwright):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH"
    return playwright.chromium.launch(
        executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
    )


def settled(page):
    page.wait_for_selector("#verdict:visible:not(:has-text('…'))")
    return page


@contextlib.contextmanager
def check_in_browser(url, width=900):
    """Gives a function that pastes a text, presses the button, and returns the page."""
    with sync_playwright() as playwright:
        browser = launch(playwright)
        page, faults = browser.new_page(viewport={"width": width, "height": 1000}), []
        page.set_default_timeout(120_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "request",
            lambda request: (
                request.url.startswith((url, f"blob:{url}")) or faults.append(request.url)
            ),
        )
        page.goto(f"{url}/watermark")

        def check(text, api_key=""):
            page.fill("#text", text)
            if api_key:
                page.evaluate("document.getElementById('more').open = true")
                page.fill("#key", api_key)
            page.click("#check")
            return settled(page)

        yield check
        browser.close()
        assert not faults
