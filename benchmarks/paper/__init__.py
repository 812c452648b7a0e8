"""The experiments of the SIM-Sync paper (Yu and Yang), run on this implementation."""
