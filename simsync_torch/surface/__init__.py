"""From depth maps to surfaces: one cloud, and one mesh."""
