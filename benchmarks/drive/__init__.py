"""Learning depth and its confidence from one drive, scored on two others."""
