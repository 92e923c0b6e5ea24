"""How a whole company is drawn: its lines, and what its treaties need to know of its claims."""
