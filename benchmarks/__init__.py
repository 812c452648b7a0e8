"""Measurements beside peers and the paper; run each as `python -m benchmarks.NAME`."""
