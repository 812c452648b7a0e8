"""One file for each way to solve the semidefinite program."""
