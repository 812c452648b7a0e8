"""The package's one exception and one warning."""

from collections.abc import Sequence
from numbers import Integral


class SimSyncError(Exception):
    """Something that the caller can put right. The message names it, the cause and the remedy.

    A message opens with "keyword is", or quotes `keyword` or `keyword=value`. The command line
    spells these as its flags.
    """


class SimSyncWarning(UserWarning):
    """A result was returned, but it is not all that the caller may expect."""


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Refuse a value that is not one of an argument's choices."""
    if not isinstance(value, str) or value not in choices:
        raise SimSyncError(f"{name} is {value!r}. Choose one of: {', '.join(choices)}.")


def check_count(name: str, value: int, least: int) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    given: object = value
    if isinstance(given, bool) or not isinstance(given, Integral) or value < least:
        raise SimSyncError(f"{name} is {value!r}. Pass a whole number of at least {least}.")
    return int(value)
