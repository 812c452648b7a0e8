"""Bundle adjustment: batched over clips, on the inputs' device, and sparse when large."""
