"""Headless Chromium, and a tab that keeps a record of what a page must never do."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
PATIENCE_MS = 60_000
DESK = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 780}, "is_mobile": True, "has_touch": True}

# How many pixels of the map have exactly one of the theme's colours.
_COUNT_PIXELS = """name => {
  const canvas = document.querySelector("canvas");
  const copy = new OffscreenCanvas(canvas.width, canvas.height + 1).getContext("2d");
  copy.fillStyle = getComputedStyle(canvas).getPropertyValue(`--${name}`);
  copy.fillRect(0, 0, 1, 1);
  copy.drawImage(canvas, 0, 1);
  const pixels = new Uint32Array(copy.getImageData(0, 0, canvas.width, canvas.height + 1).data.buffer);
  return pixels.filter((pixel) => pixel === pixels[0]).length - 1;
}"""

_SWEEP_MAP = """async () => {
  await new Promise(requestAnimationFrame);
  const [canvas, tip] = ["canvas", ".tip"].map((selector) => document.querySelector(selector));
  const { left, right, top, bottom } = canvas.getBoundingClientRect();
  const found = new Map();
  for (let clientY = top; clientY < bottom; clientY += 16) {
    for (let clientX = left; clientX < right; clientX += 16) {
      canvas.dispatchEvent(new PointerEvent("pointermove", { clientX, clientY }));
      if (!tip.hidden) found.set(tip.firstChild.textContent, [clientX, clientY]);
    }
  }
  return [...found];
}"""


@contextmanager
def chromium():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM)


def number(text):
    return float(text.split()[0].replace(",", "").rstrip("%"))


class Tab:
    """A page in a profile of its own. `complaints` are its exceptions, console messages and dialogs."""

    def __init__(self, browser, url, **device):
        self.url, self.requests, self.complaints = url, [], []
        self.page = page = browser.new_page(**(DESK | device))
        page.set_default_timeout(PATIENCE_MS)
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("console", lambda message: self.complaints.append(message.text))
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("dialog", lambda dialog: (self.complaints.append(dialog.message), dialog.dismiss()))
        self.headline = page.get_by_role("heading", level=1)
        self.names = page.locator("tbody td:first-child")
        self.detail = page.get_by_label("Site detail")
        self.search = page.get_by_label("Search sites")
        self.response = page.goto(url)

    def card(self, title):
        return self.page.get_by_role("region", name=title, exact=True)

    def tile(self, name):
        return self.page.locator(f".tiles > div:has(dt:text-is('{name}')) .value")

    def row(self, name):
        """A row of the table, by heading."""
        row = self.page.locator("tbody tr", has=self.page.get_by_role("button", name=name, exact=True))
        row.wait_for()
        headings = self.page.locator("th").all_text_contents()
        return dict(zip(headings, row.locator("td").all_text_contents(), strict=True))

    def pixels(self, colour):
        return self.page.evaluate(_COUNT_PIXELS, colour)

    def sites_on_map(self):
        """For each name that the map's tooltip shows, a point of the screen where it does."""
        self.page.locator("canvas").scroll_into_view_if_needed()
        return dict(self.page.evaluate(_SWEEP_MAP))
