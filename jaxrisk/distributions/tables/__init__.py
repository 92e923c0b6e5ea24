"""Laws that are tables of values and probabilities."""
