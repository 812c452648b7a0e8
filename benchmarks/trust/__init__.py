"""How often the verdict is right: short runs, real and rendered, sound and spoilt."""
