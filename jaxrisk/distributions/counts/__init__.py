"""Laws of claim counts."""
