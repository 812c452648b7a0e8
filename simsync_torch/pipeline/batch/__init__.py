"""`simsync batch`: many inputs, unattended. Only `job.py`, in a worker, imports PyTorch."""
