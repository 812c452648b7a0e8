import io
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image

from simsync_torch.export.outputs import write_outputs
from simsync_torch.plots import overview
from simsync_torch.viewer.contents import Reference, read_contents
from simsync_torch.viewer.server import serving
from support import ball
from support.browser import CHROMIUM, browser_page

pytestmark = pytest.mark.skipif(
    CHROMIUM is None, reason="no Chromium on the PATH: install it, or set SIMSYNC_CHROMIUM"
)

WIDTH, HEIGHT = 300, 600  # Of the scene's part of the window: narrower than any frame.
MAGENTA, YELLOW = (255, 0, 255), (255, 255, 0)


@pytest.fixture(scope="module")
def page():
    with browser_page(WIDTH + 400, HEIGHT) as page:
        yield page


@contextmanager
def showing(page, contents, capfd):
    requests, errors = [], []
    page.context.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))
    with serving(contents, 0) as address:
        page.goto(address)
        wait_for_panel(page)
        yield
        page.goto("about:blank")
    assert not errors and "Traceback" not in capfd.readouterr().err
    assert {url for url in requests if not url.startswith(("blob:", "data:"))} == {address + "/"}


def wait_for_panel(page):
    page.get_by_text("Point size").wait_for()
    page.add_style_tag(content=".mantine-Notifications-root { display: none }")


def pixels(page):
    shot = page.screenshot(clip={"x": 0, "y": 0, "width": WIDTH, "height": HEIGHT})
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB"), int)


def wait_until(page, condition):
    for _ in range(50):
        if condition(image := pixels(page)):
            return image
        page.wait_for_timeout(200)
    pytest.fail("the scene was not drawn as expected")


def box(page, name):
    return page.get_by_role("checkbox", name=name, exact=True)


def number(page, label):
    """The input beside a slider."""
    row = f"//label[starts-with(., '{label}')]/ancestor::*[.//input[@inputmode]][1]"
    return page.locator(f"xpath={row}//input[@inputmode]")


def where(image, colour):
    """The pixels [P, 2] of a colour, as x and y."""
    return np.argwhere(abs(image - colour).max(-1) < 20)[:, ::-1]


def count(image, colour):
    return len(where(image, colour))


def test_the_page_draws_the_scene_follows_the_slider_and_keeps_names_as_text(
    page, result, edit_report, markup, capfd
):
    from playwright.sync_api import expect

    def judge(report):
        report["quality"] = {"trusted": False, "reasons": [f"doubt {markup}"]}
        report["frames"][1] |= {"position_std": 0.002, "rotation_std_deg": 0.05}

    edit_report(judge)
    contents = read_contents(result)
    contents.colours[:], contents.name = MAGENTA, f'"; </script> {markup}'
    with showing(page, contents, capfd):
        panel = page.locator("body").inner_text()
        order = (
            "Not trusted",
            f"doubt {markup}",
            "Certified",
            "Both hold",
            f"1 frame: lost {markup}",
        )
        assert sorted(order, key=panel.index) == list(order)
        assert page.title() == contents.name
        assert not any(box(page, n).is_checked() for n in ("Graph", "Thumbnails", "Uncertainty"))
        wait_until(page, lambda image: count(image, MAGENTA) > 500)

        for typed, end in ("999", "4"), ("-3", "0"):
            number(page, "Frame").fill(typed)
            page.get_by_text(f"{end}.png", exact=True).wait_for()
            expect(number(page, "Frame")).to_have_value(end, timeout=60_000)
        number(page, "Frame").fill("2")
        page.get_by_text("2 edges, and 1 dropped.").wait_for()
        number(page, "Frame").fill("1")
        page.get_by_text(f"1 {markup}.png", exact=True).wait_for()
        page.get_by_text("Standard deviation 0.002 units in position, 0.05° in").wait_for()
        green = 30, 200, 30  # The image of frame 1.
        box(page, "Cameras").click()
        wait_until(page, lambda image: count(image, green) > 100)

        expect(number(page, "Opacity")).to_have_css("pointer-events", "none")
        box(page, "Look through it").click()
        wait_until(page, lambda image: not count(image, green) and count(image, MAGENTA) > 100)
        assert box(page, "Path").is_disabled()
        expect(number(page, "Opacity")).to_have_css("pointer-events", "auto")

        page.get_by_text("1 frame:").click()
        page.get_by_role("button", name="3: 3.png").click()
        page.get_by_text(f"Unsolved: lost {markup}").wait_for()
        wait_until(page, lambda im: count(im, (90, 90, 90)) > 50_000 and not count(im, MAGENTA))
        assert not page.locator("img[src=x], .tabler-icon-share").count()


def test_the_mesh_is_explored_and_seen_through_a_camera(page, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr(overview, "draw_overview", lambda *_: None)
    scene = ball.dense_scene(4, ball.Camera(120, 60, 100.0, 100.0, 50.0, 36.0))
    write_outputs(scene, tmp_path, mesh=True)
    contents = read_contents(tmp_path)
    contents.colours[:] = MAGENTA
    contents.mesh.colours[contents.mesh.vertices[:, 2] < 3.8] = white = 250, 250, 250
    beside = scene.poses[:, :3, 3] + [0, 0.1, 0]
    contents.reference = Reference("truth", np.arange(4), beside, np.full(4, 0.1), [])
    with showing(page, contents, capfd):
        first = wait_until(page, lambda im: count(im, white) > 1000 and count(im, ball.BLUE) > 1000)
        assert count(first, (46, 224, 122)) > 50 and not count(first, MAGENTA)

        # What lies under the pointer stays there, so the ball grows away from it.
        page.mouse.move(WIDTH / 2, 20)
        page.mouse.wheel(0, -300)
        middle = where(first, white).mean(0)[1]
        wait_until(page, lambda image: where(image, white).mean(0)[1] > middle + 20)

        def shows_the_frame(image):
            """Its border is whole, and the ball lies at its principal point, off its middle."""
            if len(border := where(image, YELLOW)) < 500 or not count(image, white):
                return False
            corner, size = border.min(0), np.ptp(border, axis=0)
            place = (where(image, white).mean(0) - corner) / size * [120, 60]
            return abs(size[0] / size[1] - 2) < 0.05 and abs(place - [50.5, 36.5]).max() < 2

        number(page, "Frame").fill("1")
        box(page, "Look through it").click()
        wait_until(page, shows_the_frame)
        page.reload()
        wait_for_panel(page)
        whole = where(wait_until(page, shows_the_frame), white)

        number(page, "Cut above").fill("0")  # The cameras are level with the ball's centre.
        wait_until(page, lambda image: abs(count(image, white) / len(whole) - 0.5) < 0.1)
        box(page, "Mesh").click()
        box(page, "Cloud").click()
        wait_until(page, lambda image: count(image, MAGENTA) > 1000 and not count(image, white))
        number(page, "Opacity").fill("1")
        photo = where(wait_until(page, lambda image: count(image, ball.RED) > 1000), ball.RED)
        assert photo.mean(0) == pytest.approx(whole.mean(0), abs=4)
        page.get_by_label("Lay over").first.click()
        page.get_by_role("option", name="Depth").click()
        wait_until(page, lambda image: count(image, (122, 4, 3)) > 100)  # The nearest depth.
