"""The page: the verdict first, then the frames, then what to show of the scene."""

import math
import threading
from functools import partial

import numpy as np
import viser

from simsync_torch.viewer import text
from simsync_torch.viewer.contents import Contents
from simsync_torch.viewer.drawing import Drawing
from simsync_torch.viewer.frames import FramePanel
from simsync_torch.viewer.script import add_script
from simsync_torch.viewer.stage import Stage
from simsync_torch.viewer.surfaces import Surfaces
from simsync_torch.viewer.tabs import Tabs


class Page:
    """Fills a server with a result. All its browser tabs share the controls."""

    def __init__(self, server: viser.ViserServer, contents: Contents) -> None:
        self._gui, self._contents, gui = server.gui, contents, server.gui
        gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        gui.main_panel.dock_right()
        gui.main_panel.set_width(400)
        gui.set_panel_label(text.printable(contents.name))
        server.scene.configure_default_lights(cast_shadow=False)
        server.scene.configure_environment_map(None)
        clicked = gui.add_number("Clicked frame", -1, visible=False)
        add_script(server, text.printable(contents.name), clicked)

        gui.add_html(text.verdict(contents))
        if lost := len(contents.shots) - len(contents.solved):
            with gui.add_folder(f"Unsolved frames ({lost:,})"):
                gui.add_html(text.unsolved(contents))
        self._tabs = Tabs(server)
        drawing = Drawing(server.scene, contents, Stage.of(contents)) if contents.solved else None
        self._frames = FramePanel(server, contents, drawing, self._tabs)
        clicked.on_update(lambda _: self._take_click(clicked))
        if drawing is not None:
            self._add_layers(drawing, Surfaces(server.scene, contents, drawing.stage))
        if contents.notices:
            with gui.add_folder(f"Notices ({len(contents.notices)})", expand_by_default=False):
                gui.add_html(text.notes(contents.notices))
        if drawing is not None:
            drawing.add_pictures(self._frames.select)

    def _take_click(self, clicked: viser.GuiNumberHandle[int]) -> None:
        if (index := clicked.value) >= 0:
            # Or a second click on that frame would be no change.
            clicked.value = -1  # type: ignore[misc]
            self._frames.select(index)

    def _add_layers(self, drawing: Drawing, surfaces: Surfaces) -> None:
        gui, stage = self._gui, drawing.stage
        with gui.add_folder("Show"):
            whole = gui.add_checkbox("From afar", False)
            of_surfaces = self._add_switches(surfaces.layers)
            of_cameras = self._add_switches(drawing.layers)
            size = gui.add_slider("Point size", 0.25, 4.0, 0.25, 1.0)
            size.on_update(lambda _: surfaces.scale_dots(size.value))
            cut = self._add_cut(stage, surfaces)
            gui.add_html(text.notes([" ".join(surfaces.legend + drawing.legend)]))

        def enable(*_: object) -> None:
            through, lost = self._frames.looking_through, self._frames.hides_scene
            for control in whole, *of_cameras:
                control.disabled = through
            for control in of_surfaces:
                control.disabled = lost
            cut.disabled = lost
            size.disabled = lost or not of_surfaces[0].value

        def go(*_: object) -> None:
            height = stage.unit * stage.ceiling() if whole.value else np.inf
            cut.value = float(np.clip(height, cut.min, cut.max))  # type: ignore[misc]
            self._tabs.set_home(stage.whole_view() if whole.value else start)

        start = stage.opening if self._contents.reference is None else stage.path_view()
        self._tabs.set_home(start)
        self._frames.on_change = enable
        of_surfaces[0].on_update(enable)
        whole.on_update(go)
        enable()

    def _add_switches(
        self, layers: dict[str, viser.SceneNodeHandle]
    ) -> list[viser.GuiCheckboxHandle]:
        switches = [self._gui.add_checkbox(label, node.visible) for label, node in layers.items()]
        for switch, node in zip(switches, layers.values(), strict=True):
            switch.on_update(partial(_toggle, node))
        return switches

    def _add_cut(self, stage: Stage, surfaces: Surfaces) -> viser.GuiSliderHandle[float]:
        """Heights above the first camera, in the result's unit. The top cuts nothing."""
        low, high = (stage.unit * surfaces.heights).tolist()
        digits = 2 - math.floor(math.log10(high - low or 1))
        step = 10.0**-digits
        low, high = round(low - step / 2, digits), round(high + step, digits)
        slider = self._gui.add_slider(f"Cut above ({self._contents.unit})", low, high, step, high)
        busy, done = threading.Lock(), [math.inf]

        @slider.on_update
        def _(_: object) -> None:
            with busy:  # Each call takes the latest value, so a fast drag skips some.
                height = slider.value / stage.unit if slider.value < high - step / 2 else math.inf
                if height != done[0]:
                    surfaces.cut(height)
                    done[0] = height

        return slider


def _toggle(node: viser.SceneNodeHandle, event: viser.GuiEvent[viser.GuiCheckboxHandle]) -> None:
    node.visible = event.target.value
