"""The cameras of the browser's tabs, those that are open and those to come."""

import threading

import viser

from simsync_torch.plots.render import Eye
from simsync_torch.viewer.stage import DOWN
from simsync_torch.viewer.window import NEAR, field_of_view

_USUAL_ASPECT = 1.3


class Tabs:
    """They are at their home view, from which each may roam, unless they look through a frame."""

    def __init__(self, server: viser.ViserServer) -> None:
        self._server, self._lock = server, threading.RLock()
        self._home: Eye | None = None
        self._through: Eye | None = None
        server.initial_camera.near = NEAR
        server.on_client_connect(self._welcome)

    def set_home(self, eye: Eye) -> None:
        with self._lock:
            self._home = eye
            self._place_all()

    def look_through(self, eye: Eye | None) -> None:
        """None goes back home."""
        with self._lock:
            if eye is not self._through:
                self._through = eye
                self._place_all()

    def _place_all(self) -> None:
        self._place(self._server.initial_camera, _USUAL_ASPECT)
        for client in self._server.get_clients().values():
            with client.atomic():
                self._place(client.camera, client.camera.aspect)

    def _welcome(self, client: viser.ClientHandle) -> None:
        aspect = client.camera.aspect

        @client.camera.on_update
        def _(camera: viser.CameraHandle) -> None:
            nonlocal aspect
            with self._lock:
                if camera.aspect != aspect and self._through is not None:
                    self._place(camera, camera.aspect)
                aspect = camera.aspect

        with self._lock:
            self._place(client.camera, client.camera.aspect)

    def _place(self, camera: viser.CameraHandle | viser.InitialCameraConfig, aspect: float) -> None:
        if (eye := self._through or self._home) is None:
            return
        _, down, ahead, position = eye.pose[:3].T
        # Orbits go round the vertical, unless the view is a camera's own or nearly straight down.
        up = -DOWN if self._through is None and down @ DOWN > 0.3 else -down
        camera.position, camera.look_at = position, position + eye.distance * ahead
        camera.fov = field_of_view(eye, aspect, whole=self._through is not None)
        if isinstance(camera, viser.CameraHandle):
            camera.up_direction = up
        else:
            camera.up = up
