"""Intrinsics in files, and their fit to an image."""
