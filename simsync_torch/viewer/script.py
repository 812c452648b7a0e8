"""What viser has no setting for, done by a script in the page."""

import json

import viser
from viser._messages import RunJavascriptMessage

# An element with `data-frame` selects that frame, by way of a hidden input. `__viserMutable` is
# the page's own state; its parts exist once the canvas does. Tone mapping would darken the mesh.
_SOURCE = """
const [title, input] = %s;
document.title = title;
document.onclick = ({ target }) => {
  const frame = target.closest("[data-frame]")?.dataset.frame;
  if (frame === undefined) return;
  const message = { type: "GuiUpdateMessage", uuid: input, updates: { value: Number(frame) } };
  window.__viserMutable.sendMessage(message);
};
// Viser leaves the number beside a disabled slider as it is.
document.head.appendChild(document.createElement("style")).textContent =
  ".mantine-Slider-root:has([data-disabled]) + * { opacity: 0.4; pointer-events: none }";
(function adjust() {
  const { cameraControl, scene } = window.__viserMutable ?? {};
  if (!cameraControl || !scene) return setTimeout(adjust, 100);
  Object.assign(cameraControl, { dollyToCursor: true, dollySpeed: 0.6 });
  scene.onBeforeRender = (renderer) => { renderer.toneMapping = 0; };
})();
"""


def add_script(server: viser.ViserServer, title: str, clicked: viser.GuiNumberHandle[int]) -> None:
    """Name the tab, zoom towards the pointer, and put the number of a clicked frame in an input."""
    source = _SOURCE % json.dumps([title, clicked._impl.uuid])
    server._websock_server.queue_message(RunJavascriptMessage(source))
