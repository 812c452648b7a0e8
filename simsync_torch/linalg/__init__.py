"""Dense and sparse solves of block matrices behind one call, and derivatives through them."""
