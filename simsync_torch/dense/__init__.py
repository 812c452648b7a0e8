"""Depth for every pixel, from images whose poses are known."""
