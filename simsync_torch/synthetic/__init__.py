"""Data with known answers: a rendered room."""
