"""A written result in the browser, on viser."""
