"""The package's one exception and one warning."""


class SimSyncError(Exception):
    """Something that the caller can put right. The message names it, the cause and the remedy."""


class SimSyncWarning(UserWarning):
    """A result was returned, but it is not all that the caller may expect."""
