"""The panel's words, as HTML. Never as markdown: viser's is MDX, which runs what it is given."""

import html
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from simsync_torch.export import folder
from simsync_torch.plots.style import AMBER, GREEN, RED
from simsync_torch.viewer.contents import Contents

_BOTH = (
    "Both hold: the certificate says that no poses fit those better, and the verdict that they "
    "are too few or too wrong to go by."
)
_CHIP = "font:inherit;color:inherit;background:#ffffff1c;border:0;border-radius:3px;cursor:pointer"


def printable(text: str) -> str:
    """The text with control characters and stray bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def verdict(contents: Contents) -> str:
    """The verdict, its reasons, and then the facts."""
    reasons, solved = contents.reasons, len(contents.solved)
    if not solved:
        word, colour = "Nothing solved", RED
    elif contents.trusted is None:
        word, colour = "No verdict", AMBER
        reasons = ["The report holds none. Repeat simsync run to have the result judged."]
    else:
        word, colour = ("Trusted", GREEN) if contents.trusted else ("Not trusted", RED)
    badge = f"background:{colour};color:white;font-weight:600;padding:.4em .7em;border-radius:4px"

    facts = [f"{solved:,} of {len(contents.shots):,} frames solved."]
    if solved and contents.reprojection_error_px is not None:
        facts.append(f"Median reprojection error {contents.reprojection_error_px:.2f} px.")
    if contents.trajectory != folder.TRAJECTORY:
        facts.append("These are the polished poses, which have no certificate.")
    elif solved:
        proof = "Certified" if contents.certified else "Not certified"
        facts.append(f"{proof} optimal for the given matches and depth.")
        if contents.certified and contents.trusted is False:
            facts.append(_BOTH)
    if solved and not contents.metric:
        facts.append("With no metric depth, lengths are in units of the result's own.")
    if (reference := contents.reference) is not None:
        ate = np.sqrt(np.mean(reference.errors**2))
        facts.append(f"ATE {ate:.3g} against {reference.name}, in that file's unit.")
        facts += reference.doubts
    return _block(_line(word, badge), *map(_line, reasons), _aside(" ".join(facts)))


def frame(contents: Contents, index: int, *, image_lacks: bool) -> str:
    """What is known of one frame."""
    shot, facts = contents.shots[index], []
    name = _line(shot.name, "font-weight:600")
    if shot.reason is not None:
        return _block(name, _line(f"Unsolved: {shot.reason}", "color:#ff8a90"))

    kept, dropped = (int((p == index).sum()) for p in (contents.pairs, contents.dropped_pairs))
    facts.append(f"{kept} edge{'s' * (kept != 1)}{f', and {dropped} dropped' * bool(dropped)}.")
    if shot.position_std is not None and shot.rotation_std_deg is not None:
        facts.append(
            f"Standard deviation {shot.position_std:.2g} {contents.unit} in position, "
            f"{shot.rotation_std_deg:.2g}° in rotation."
        )
    if (reference := contents.reference) is not None:
        errors = reference.errors[reference.rows == contents.solved.index(index)]
        facts += [f"{error:.2g} from the reference, in its unit." for error in errors[:1]]
    if image_lacks:
        facts.append(f"Its image {shot.image} has been moved or changed.")
    return _block(name, _aside(" ".join(facts)))


def unsolved(contents: Contents) -> str:
    """A count for each reason, which opens to its frames. A click on one selects it."""
    groups = defaultdict(list)
    for index, shot in enumerate(contents.shots):
        if shot.reason is not None:
            button = f'<button data-frame="{index}" style="{_CHIP};margin:1px">'
            groups[shot.reason].append(f"{button}{index}: {_escaped(shot.name)}</button>")
    return _block(
        *(
            f'<details style="margin-bottom:.45em"><summary style="cursor:pointer">'
            f"<b>{len(buttons):,} frame{'s' * (len(buttons) != 1)}:</b> {_escaped(why)}</summary>"
            f"{''.join(buttons)}</details>"
            for why, buttons in sorted(groups.items(), key=lambda group: -len(group[1]))
        )
    )


def notes(sentences: Iterable[str]) -> str:
    return _block(*map(_aside, sentences))


def _escaped(text: str) -> str:
    """The one place where text becomes HTML."""
    return html.escape(printable(text))


def _line(text: str, style: str = "") -> str:
    return f'<div style="margin-bottom:.45em;{style}">{_escaped(text)}</div>'


def _aside(text: str) -> str:
    return _line(text, "opacity:.72")


def _block(*lines: str) -> str:
    common = "padding:0 .75em;font-size:.82em;line-height:1.35;overflow-wrap:anywhere"
    return f'<div style="{common}">{"".join(lines)}</div>'
