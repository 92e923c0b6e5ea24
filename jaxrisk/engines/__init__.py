"""From a model to the table of its total: exactly on a grid, or by simulation."""
