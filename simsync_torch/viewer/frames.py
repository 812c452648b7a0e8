"""The controls that choose a frame, show what is known of it, and look through its camera."""

import threading
from collections.abc import Callable

import numpy as np
import viser

from simsync_torch.geometry.camera import Camera
from simsync_torch.viewer import pictures, text, window
from simsync_torch.viewer.contents import Contents, Shot
from simsync_torch.viewer.drawing import Drawing
from simsync_torch.viewer.tabs import Tabs

_Pane = tuple[np.ndarray, Camera, pictures.Pixels | None]  # A pose, a camera, and what it shows.


class FramePanel:
    """Without a drawing, for a result with nothing solved, it shows only the photos.

    Attributes:
        on_change: called once a change is shown.
    """

    def __init__(
        self, server: viser.ViserServer, contents: Contents, drawing: Drawing | None, tabs: Tabs
    ) -> None:
        self._server, self._contents, self._drawing, self._tabs = server, contents, drawing, tabs
        self._lock, gui = threading.Lock(), server.gui
        self.on_change: Callable[[], None] = lambda: None
        self._index = -1
        self._photo: pictures.Pixels | None = None
        self._pane: tuple[int, str, float] | None = None

        first = 0 if drawing is None else drawing.stage.best_frame
        self._slider = gui.add_slider("Frame", 0, len(contents.shots) - 1, 1, first)
        self._image = gui.add_image(np.zeros((1, 1, 3), np.uint8), format="jpeg", visible=False)
        self._about = gui.add_html("")
        self._through = gui.add_checkbox("Look through it", False)
        self._kind = gui.add_dropdown("Lay over", ["Photo", "Depth"])
        self._opacity = gui.add_slider("Opacity", 0.0, 1.0, 0.05, 0.0)
        for control in self._slider, self._through, self._kind, self._opacity:
            control.on_update(lambda _: self._show())
        self._show()

    @property
    def looking_through(self) -> bool:
        return self._through.value

    @property
    def hides_scene(self) -> bool:
        """An unsolved frame has no view of it."""
        return self._through.value and self._contents.shots[self._index].pose is None

    def select(self, index: int) -> None:
        self._slider.value = index  # type: ignore[misc]

    def _show(self) -> None:
        # A number that is typed in may be any. Setting the slider calls this again.
        index = min(max(self._slider.value, 0), len(self._contents.shots) - 1)
        if index != self._slider.value:
            self.select(index)
            return
        # Callbacks run in many threads. Each shows the latest values, so a fast drag skips some.
        with self._lock, self._server.atomic():
            if 0 <= (index := self._slider.value) < len(self._contents.shots):
                if index != self._index:
                    self._show_frame(index)
                self._show_pane()
                self.on_change()

    def _show_frame(self, index: int) -> None:
        shot = self._contents.shots[index]
        self._index, self._photo = index, pictures.picture(shot)
        lacks = self._photo is None and shot.image is not None
        self._about.content = text.frame(self._contents, index, image_lacks=lacks)
        self._image.visible = self._photo is not None
        if self._photo is not None:
            self._image.image = _letterboxed(self._photo)
        if self._drawing is not None:
            self._drawing.select(index, self._photo)

    def _show_pane(self) -> None:
        shot, through = self._contents.shots[self._index], self._through.value
        self._kind.disabled = self._opacity.disabled = not through or shot.pose is None
        pane = (self._index, self._kind.value, self._opacity.value) if through else None
        if pane == self._pane:
            return
        moved, self._pane = self._pane is None or self._pane[0] != self._index, pane
        if self._drawing is not None:
            self._drawing.show(scene=not self.hides_scene, cameras=not through)
        if not through:
            window.remove_pane(self._server.scene)
            self._tabs.look_through(None)
            return
        pose, camera, layer = (
            self._unsolved_pane(shot) if shot.pose is None else self._solved_pane(shot)
        )
        window.draw_pane(self._server.scene, pose, camera, layer, marked=shot.pose is not None)
        if moved:
            self._tabs.look_through(window.eye_of(pose, camera))

    def _solved_pane(self, shot: Shot) -> _Pane:
        assert self._drawing is not None
        stage, opacity = self._drawing.stage, min(self._opacity.value, 1)
        pose, layer = stage.poses[self._index], None
        if opacity > 0 and self._kind.value == "Depth":
            layer = pictures.depth_layer(shot, pose, stage.points)
        elif opacity > 0 and self._photo is not None:
            layer = pictures.photo_layer(self._photo, shot.camera)
        if layer is not None:
            layer[..., 3] = opacity * layer[..., 3]
        return pose, shot.camera, layer

    def _unsolved_pane(self, shot: Shot) -> _Pane:
        """Only its photo, as any camera would show it."""
        if self._photo is None:
            return np.eye(4), shot.camera, None
        height, width = self._photo.shape[:2]
        camera = Camera(width, height, width, width, (width - 1) / 2, (height - 1) / 2)
        return np.eye(4), camera, pictures.photo_layer(self._photo, camera)


def _letterboxed(image: pictures.Pixels) -> pictures.Pixels:
    """Widened with grey to 2:1, since the panel stretches an image to its own width."""
    margin = max(0, 2 * image.shape[0] - image.shape[1]) // 2
    return np.pad(image, ((0, 0), (margin, margin), (0, 0)), constant_values=36)
