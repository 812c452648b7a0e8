"""A headless Chromium that can reach nothing but the loopback address."""

import os
import shutil
from contextlib import contextmanager

_NAMES = "chromium", "chromium-browser", "google-chrome"
CHROMIUM = os.environ.get("SIMSYNC_CHROMIUM") or next(filter(None, map(shutil.which, _NAMES)), None)

_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--use-angle=swiftshader",  # WebGL without a GPU.
    "--enable-unsafe-swiftshader",
]


@contextmanager
def browser_page(width, height):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_FLAGS)
        try:
            page = browser.new_page(viewport={"width": width, "height": height})
            page.set_default_timeout(120_000)
            yield page
        finally:
            browser.close()
