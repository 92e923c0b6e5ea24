"""What a board asks next: what drives capital, what if, and for how long."""
