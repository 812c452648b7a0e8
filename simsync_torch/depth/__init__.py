"""Depth networks, the three kinds of depth, and refinement."""
