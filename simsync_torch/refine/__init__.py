"""Correcting each frame's depth by descending through the layer."""
