"""Trajectories, models, clouds and reports in files."""
