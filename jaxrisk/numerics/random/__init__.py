"""Random streams, and exact variates drawn from them."""
