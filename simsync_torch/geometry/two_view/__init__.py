"""What pairs of frames tell on their own, with no depth. It runs on the host."""
