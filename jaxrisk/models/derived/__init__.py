"""Models whose lines are made from those of another: grouped, shifted, scaled or mapped."""
