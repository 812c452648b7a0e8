"""The stages of a run, one in each file. Each is a function from a `Scene` to a `Scene`."""
