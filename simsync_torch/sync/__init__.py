"""The SIM-Sync problem, its solvers and its certificate. It knows points, never images."""
