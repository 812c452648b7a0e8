"""A folder's name for each input, such that no two are the same on any file system."""

import itertools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

_MOST_BYTES = 200  # Of the 255 that file systems allow.
_FORBIDDEN = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*\ud800-\udfff]')  # By Windows and shared disks.
_MOST_PARENTS = 3


def name_folders(sources: Sequence[Path], taken: Iterable[str]) -> list[str]:
    """Each input's first name that no other input could claim, and that is not yet taken."""
    used = set(map(_folded, taken))
    choices = [list(dict.fromkeys(_choices(source))) for source in sources]
    claims = Counter(key for own in choices for key in set(map(_folded, own)))
    names, numbers = [], dict[str, Iterator[int]]()
    for own in choices:
        unique = (name for name in own if claims[_folded(name)] == 1)
        numbered = (f"{own[0]}-{n}" for n in numbers.setdefault(own[0], itertools.count(1)))
        name = next(n for n in itertools.chain(unique, numbered) if _folded(n) not in used)
        used.add(_folded(name))
        names.append(name)
    return names


def _choices(source: Path) -> Iterator[str]:
    """For a/b/walk.mp4: walk, b-walk, a-b-walk, and then walk-mp4, b-walk-mp4, a-b-walk-mp4."""
    whole = os.path.isdir(source) or not source.suffix  # noqa: PTH112
    stems = [source.name] if whole else [source.stem, f"{source.stem}-{source.suffix[1:]}"]
    parents = source.parts[1:-1]
    for stem in stems:
        for count in range(min(len(parents), _MOST_PARENTS) + 1):
            name = _FORBIDDEN.sub("_", "-".join([*parents[len(parents) - count :], stem]))
            yield name.encode()[-_MOST_BYTES:].decode(errors="ignore").strip(". ") or "input"


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
