"""The demo: a small network that learns through the layer."""
