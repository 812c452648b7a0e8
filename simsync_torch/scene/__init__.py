"""What a recording and its result are."""
