"""From a result to the files of the output folder."""
