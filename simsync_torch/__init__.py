"""Camera poses from images, certified globally optimal and differentiable."""
