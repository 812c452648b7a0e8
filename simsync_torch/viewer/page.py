"""The page: the verdict first, then the frames, then what to show of the scene."""

import threading
from functools import partial

import numpy as np
import viser

from simsync_torch.viewer import text
from simsync_torch.viewer.contents import Contents
from simsync_torch.viewer.drawing import Drawing, picture


class Page:
    """Fills a server with a result. All its browser tabs share the controls."""

    def __init__(self, server: viser.ViserServer, contents: Contents) -> None:
        self._server, self._contents, gui = server, contents, server.gui
        self._selecting, self._shown = threading.Lock(), -1
        gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        gui.main_panel.dock_right()
        gui.main_panel.set_width(400)
        gui.set_panel_label(text.printable(contents.name))
        server.scene.configure_default_lights(cast_shadow=False)
        server.scene.configure_environment_map(None)
        self._drawing = Drawing(server, contents) if contents.solved else None

        gui.add_html(text.verdict(contents))
        if lost := len(contents.shots) - len(contents.solved):
            with gui.add_folder(f"Unsolved frames ({lost:,})"):
                gui.add_html(text.unsolved(contents))
        if self._drawing is not None:
            self._add_frames(self._drawing)
            self._add_layers(self._drawing)
        if contents.notices:
            with gui.add_folder(f"Notices ({len(contents.notices)})", expand_by_default=False):
                gui.add_html(text.notes(contents.notices))
        if self._drawing is not None:
            self._drawing.add_pictures(lambda index: setattr(self._slider, "value", index))

    def _add_frames(self, drawing: Drawing) -> None:
        gui, contents = self._server.gui, self._contents
        self._slider = gui.add_slider("Frame", 0, len(contents.shots) - 1, 1, contents.solved[0])
        self._image = gui.add_image(np.zeros((1, 1, 3), np.uint8), format="jpeg", visible=False)
        self._about = gui.add_html("")
        self._follow = gui.add_checkbox("Look through it", False)

        @self._slider.on_update
        def _(event: viser.GuiEvent[viser.GuiSliderHandle[int]]) -> None:
            self._select(drawing)
            if self._follow.value:
                self._place_viewers(drawing)

        self._follow.on_update(lambda _: self._place_viewers(drawing))
        self._select(drawing)

    def _add_layers(self, drawing: Drawing) -> None:
        gui = self._server.gui
        with gui.add_folder("Show"):
            gui.add_html(text.notes([" ".join(drawing.legend)]))
            for label, node in drawing.layers.items():
                gui.add_checkbox(label, node.visible).on_update(partial(_toggle, node))
            usual = drawing.cloud.point_size
            size = gui.add_slider("Point size", 0.25, 4.0, 0.25, 1.0)
            size.on_update(lambda _: setattr(drawing.cloud, "point_size", usual * size.value))
            cut = gui.add_slider("Cut above", -1.0, 1.0, 0.01, drawing.ceiling)
            cut.on_update(lambda _: drawing.cut_cloud(cut.value))

    def _select(self, drawing: Drawing) -> None:
        # Callbacks run in many threads. Each shows the latest frame, so a fast drag skips some.
        with self._selecting:
            index = int(self._slider.value)
            if index == self._shown:
                return
            shot = self._contents.shots[index]
            image = picture(shot)
            lacks = image is None and shot.image is not None
            with self._server.atomic():
                drawing.select(index, image)
                self._about.content = text.frame(self._contents, index, image_lacks=lacks)
                self._image.visible = image is not None
                if image is not None:
                    self._image.image = _letterboxed(image)
            self._shown = index

    def _place_viewers(self, drawing: Drawing) -> None:
        """Put each viewer's eye into the selected camera, or back where it began."""
        index, start = int(self._slider.value), self._server.initial_camera
        position, look_at, up, fov = start.position, start.look_at, np.eye(3)[2], start.fov
        drawing.show_cameras(not self._follow.value)
        if self._follow.value:
            if index not in self._contents.solved:
                return
            _, down, ahead, position = drawing.poses[index, :3].T
            look_at, up, fov = position + 0.3 * ahead, -down, drawing.field_of_view(index)
        for client in self._server.get_clients().values():
            with client.atomic():
                camera = client.camera
                camera.position, camera.look_at = position, look_at
                camera.up_direction, camera.fov = up, fov


def _toggle(node: viser.SceneNodeHandle, event: viser.GuiEvent[viser.GuiCheckboxHandle]) -> None:
    node.visible = event.target.value


def _letterboxed(image: np.ndarray) -> np.ndarray:
    """Widened with grey to 16:9, since the panel stretches an image to its own width."""
    margin = max(0, image.shape[0] * 16 // 9 - image.shape[1]) // 2
    return np.pad(image, ((0, 0), (margin, margin), (0, 0)), constant_values=36)
