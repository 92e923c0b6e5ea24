"""Laws of one random loss: claim counts, claim sizes and tables of values."""
