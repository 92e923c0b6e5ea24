"""Special functions that keep their digits in the far tails, and vectorise on a CPU."""
