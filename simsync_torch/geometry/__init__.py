"""Rotations, transforms and the lifting of pixels to points."""
