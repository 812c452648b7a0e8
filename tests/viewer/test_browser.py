import io

import numpy as np
import pytest
from PIL import Image

from simsync_torch.viewer.contents import read_contents
from simsync_torch.viewer.server import serving
from support.browser import CHROMIUM, browser_page

pytestmark = pytest.mark.skipif(
    CHROMIUM is None, reason="no Chromium on the PATH: install it, or set SIMSYNC_CHROMIUM"
)


def pixels(page):
    """The scene's part of the window."""
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": 680, "height": 600})
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), int)


def wait_until(page, condition):
    for _ in range(50):
        if condition(pixels(page)):
            return
        page.wait_for_timeout(200)
    pytest.fail("the scene was not drawn as expected")


def slide_to(page, share):
    track = page.locator(".mantine-Slider-trackContainer").first
    box = track.bounding_box()
    track.click(position={"x": share * box["width"], "y": box["height"] / 2})


def count(image, colour):
    return (abs(image - colour).max(-1) < 20).sum()


def test_the_page_draws_the_scene_follows_the_slider_and_keeps_names_as_text(
    result, edit_report, markup
):
    def judge(report):
        report["quality"] = {"trusted": False, "reasons": [f"doubt {markup}"]}
        report["frames"][1] |= {"position_std": 0.002, "rotation_std_deg": 0.05}

    edit_report(judge)
    contents = read_contents(result)
    contents.colours[:] = magenta = 255, 0, 255
    requests, errors = [], []
    with serving(contents, 0) as address, browser_page(1100, 600) as page:
        page.context.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(address)
        page.get_by_text("0.png", exact=True).wait_for()
        page.add_style_tag(content=".mantine-Notifications-root { display: none }")

        panel = page.locator("body").inner_text()
        order = "Not trusted", f"doubt {markup}", "Certified", "3.png", f"lost {markup}", "0.png"
        assert sorted(order, key=panel.index) == list(order)
        green = 30, 200, 30  # The image of frame 1.
        wait_until(page, lambda image: count(image, magenta) > 500)
        before = count(pixels(page), green)

        slide_to(page, 1 / 4)
        page.get_by_text(f"1 {markup}.png", exact=True).wait_for()
        page.get_by_text("Standard deviation 0.002 in position, 0.05° in rotation.").wait_for()
        wait_until(page, lambda image: count(image, green) > before + 100)

        page.get_by_label("Look through it").click()
        wait_until(page, lambda image: not count(image, green) and count(image, magenta) > 100)
        page.get_by_role("checkbox", name="Cloud").click()
        wait_until(page, lambda image: not count(image, magenta))

        slide_to(page, 2 / 4)
        page.get_by_text("2 edges, and 1 dropped.").wait_for()
        slide_to(page, 3 / 4)
        page.get_by_text(f"Unsolved: lost {markup}").wait_for()
        assert not page.locator("img[src=x], .tabler-icon-share").count()
    assert not errors
    assert [url for url in requests if not url.startswith(("blob:", "data:"))] == [address + "/"]
