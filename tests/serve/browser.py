import contextlib
import shutil

from playwright.sync_api import sync_playwright

from tests.paths import ROOT

AXE = ROOT / "scripts/page/node_modules/axe-core/axe.min.js"


def launch(playwright):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    assert chromium, "these tests need Chromium on PATH"
    return playwright.chromium.launch(
        executable_path=chromium, args=["--disable-gpu", "--disable-quic"]
    )


class Reviewer:
    """Works the page as a person would."""

    def __init__(self, page):
        self.page = page
        self.calls = []  # the last word of each route that was posted to
        page.on(
            "request", lambda sent: self.calls.append(sent.url.split("?")[0].rpartition("/")[2])
        )

    def settled(self):
        self.page.wait_for_selector("#work", state="hidden")
        return self.page

    def _doing(self, action):
        """Start a job, and wait for its end. Each job asks for the caller's terms first."""
        with self.page.expect_request("**/terms"):
            action()
        return self.settled()

    def click(self, selector):
        return self._doing(lambda: self.page.click(selector))

    def fill_more(self, selector, text):
        if not self.page.is_visible(selector):
            self.page.click("#more summary")
        self.page.fill(selector, text)

    def sign_in(self, token):
        self.fill_more("#key", token)
        with self.page.expect_response("**/terms"):
            self.page.focus("#text")

    def check(self, text):
        self.page.fill("#text", text)
        return self.click("#check")

    def choose(self, contents, selector="#file"):
        files = [{"name": name, "mimeType": "", "buffer": each} for name, each in contents.items()]
        self.page.set_input_files(selector, files)

    def check_files(self, contents):
        """Begin a new table."""
        if self.page.is_visible("#clear"):
            self.page.click("#clear")
        return self.add_files(contents)

    def add_files(self, contents):
        return self._doing(lambda: self.choose(contents))

    def drop(self, contents, selector="body"):
        transfer = self.page.evaluate_handle(
            "files => { const t = new DataTransfer(); for (const [name, bytes] of files) "
            "t.items.add(new File([new Uint8Array(bytes)], name)); return t }",
            [[name, list(content)] for name, content in contents.items()],
        )
        self.page.dispatch_event(selector, "drop", {"dataTransfer": transfer})

    def drop_from_disk(self, *paths):
        """A real drag, which may hold folders."""
        session = self.page.context.new_cdp_session(self.page)
        data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
        for step in ("dragEnter", "dragOver", "drop"):
            session.send("Input.dispatchDragEvent", {"type": step, "x": 99, "y": 20, "data": data})

    def is_in_sight(self, selector):
        box = self.page.locator(selector).bounding_box()
        return 0 <= box["y"] <= self.page.viewport_size["height"] - box["height"]

    def focused(self):
        return self.page.evaluate("document.activeElement.id")

    def rows(self):
        labels, verdicts = (
            self.page.locator(f"#rows {n}").all_inner_texts() for n in ("button", "b")
        )
        return dict(zip(labels, verdicts, strict=True))

    def saved(self, selector):
        with self.page.expect_download() as download:
            self.page.click(selector)
        return download.value.path().read_bytes()

    def verification(self):
        self.page.wait_for_selector("#verified:visible:not(:has-text('…'))")
        return self.page.inner_text("#verification")

    def violations(self):
        """What axe-core finds against WCAG 2.1 AA, in light and in dark."""
        self.page.evaluate(AXE.read_text())
        run = "axe.run({runOnly: ['wcag2a', 'wcag2aa', 'wcag21a', 'wcag21aa']})"
        found = []
        for scheme in ("dark", "light"):
            self.page.emulate_media(color_scheme=scheme)
            for each in self.page.evaluate(run)["violations"]:
                found.append((scheme, each["id"], [node["target"] for node in each["nodes"]]))
        is_too_wide = self.page.evaluate("document.documentElement.scrollWidth > innerWidth")
        return found + ["too wide"] * is_too_wide


@contextlib.contextmanager
def browsing():
    with sync_playwright() as playwright:
        yield (browser := launch(playwright))
        browser.close()


@contextlib.contextmanager
def reviewing(browser, url, token="", width=900, address=""):
    """A reviewer on a new page, which must raise no error and ask no other server."""
    page = browser.new_page(viewport={"width": width, "height": 640 if width < 500 else 1000})
    page.set_default_timeout(120_000)
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith((url, f"blob:{url}")) or faults.append(r.url))
    with page.expect_response("**/terms"):
        page.goto(f"{url}/watermark{address}")
    reviewer = Reviewer(page)
    if token:
        reviewer.sign_in(token)
    yield reviewer
    assert (page.title(), page.locator("main img, main script").count()) == ("Watermark check", 0)
    page.close()
    assert not faults
