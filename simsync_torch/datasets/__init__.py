"""From a path to a recording."""
