"""Speed and memory, as ratios beside peers in one run."""
