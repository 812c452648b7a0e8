"""Data with known answers: the paper's simulations and a rendered room."""
