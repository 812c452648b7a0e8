"""The `simsync` command: arguments and printing only."""
