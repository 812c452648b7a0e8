"""`simsync-train tune`: from videos or results to a tuned depth network, with no config."""
