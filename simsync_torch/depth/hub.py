"""Finding a transformers model on disk, or fetching it from the Hugging Face Hub.

The Hub's own client waits as long as the environment tells it to, and then retries for minutes.
Here a transfer may take any time, but fails as soon as the server falls silent.
"""

import json
import tempfile
from pathlib import Path

from simsync_torch.errors import SimSyncError

DEFAULT_MODEL = "depth-anything/Depth-Anything-V2-Small-hf"
SILENCE_SECONDS = 8.0

CONFIG, PREPROCESSOR = "config.json", "preprocessor_config.json"
WEIGHTS, WEIGHTS_INDEX = "model.safetensors", "model.safetensors.index.json"

_OTHER_WAYS = """Give depth in another way:
  `depth=FOLDER`       depth maps, one per image (see `depth_kind`)
  `depth=hf:FOLDER`    a transformers model saved on disk
  `depth=CHECKPOINT`   a network trained with simsync-train
In Python, you can also pass maps to the model's call, or a module of your own to SimSync."""


def model_folder(name: str) -> Path:
    """The folder that holds a model: `name` itself, a cached copy, or a new download."""
    from huggingface_hub import constants, try_to_load_from_cache
    from huggingface_hub.utils import validate_repo_id  # type: ignore[attr-defined]

    local = Path(name).expanduser()
    if name and local.is_dir():
        return local
    try:
        validate_repo_id(name)
    except ValueError:
        raise SimSyncError(
            f"hf:{name} is neither a folder nor a model's name. Give a folder that "
            "`save_pretrained` wrote, or a name on the Hugging Face Hub such as OWNER/MODEL."
        ) from None

    cached = try_to_load_from_cache(name, CONFIG)
    if isinstance(cached, str) and not missing_files(Path(cached).parent):
        return Path(cached).parent
    folder = Path(constants.HF_ASSETS_CACHE) / "simsync_torch" / name.replace("/", "--")
    if missing_files(folder):
        try:
            _download(name, folder)
        # The client's exception classes change with the HTTP library under it.
        except Exception as error:
            raise SimSyncError(
                f"hf:{name} is not on disk and could not be downloaded: {_cause(error)}.\n"
                f"Check the name and the connection, or fetch it with `hf download {name}`. "
                + _OTHER_WAYS
            ) from error
    return folder


def missing_files(folder: Path) -> list[str]:
    """Those of a model's files that `folder` lacks."""
    weights = WEIGHTS_INDEX if (folder / WEIGHTS_INDEX).is_file() else WEIGHTS
    return [name for name in (CONFIG, PREPROCESSOR, weights) if not (folder / name).is_file()]


def _download(name: str, folder: Path) -> None:
    """Fill `folder` with a whole model, or leave it as it was."""
    from safetensors import safe_open

    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as temporary:
        staging = Path(temporary)
        for settings in (CONFIG, PREPROCESSOR):
            if not _fetch(name, staging / settings):
                raise FileNotFoundError(f"the Hub has no {settings} under that name")
            json.loads((staging / settings).read_bytes())  # a portal's login page is not cached
        if not _fetch(name, staging / WEIGHTS):
            if not _fetch(name, staging / WEIGHTS_INDEX):
                raise FileNotFoundError("it has no safetensors weights, and pickles are not read")
            shards = json.loads((staging / WEIGHTS_INDEX).read_bytes())["weight_map"].values()
            for shard in sorted(set(shards)):
                if not _fetch(name, staging / Path(shard).name):
                    raise FileNotFoundError(f"the Hub lacks its {shard}")
        for weights in staging.glob("*.safetensors"):
            with safe_open(weights, "pt"):  # refuses a file that was cut short
                pass
        folder.mkdir(exist_ok=True)
        # The config goes last: to another process, the folder is incomplete until then.
        for file in sorted(staging.iterdir(), key=lambda file: file.name == CONFIG):
            file.replace(folder / file.name)


def _fetch(name: str, destination: Path) -> bool:
    """Stream the model's file of that name to `destination`. False if there is none."""
    from huggingface_hub import get_session, hf_hub_url
    from huggingface_hub.utils import build_hf_headers, tqdm  # type: ignore[attr-defined]

    with get_session().stream(
        "GET",
        hf_hub_url(name, destination.name),
        headers=build_hf_headers(library_name="simsync-torch"),
        timeout=SILENCE_SECONDS,
        follow_redirects=True,
    ) as response:
        if response.status_code == 404:
            return False
        if response.status_code in (401, 403):
            raise PermissionError("access was refused, so it is private, gated or misspelt")
        if response.status_code != 200:
            raise ConnectionError(f"the server answered with status {response.status_code}")
        size = int(response.headers.get("Content-Length", 0)) or None
        with (
            destination.open("wb") as file,
            tqdm(desc=destination.name, total=size, unit="B", unit_scale=True, delay=1) as bar,
        ):
            for chunk in response.iter_bytes():
                bar.update(file.write(chunk))
    return True


def _cause(error: Exception) -> str:
    from huggingface_hub.errors import OfflineModeIsEnabled

    if isinstance(error, OfflineModeIsEnabled):
        return "HF_HUB_OFFLINE is set"
    if isinstance(error, json.JSONDecodeError):
        return "the server sent something other than the model's settings"
    return str(error).partition("\n")[0].rstrip(".") or type(error).__name__
