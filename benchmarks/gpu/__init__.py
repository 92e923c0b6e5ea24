"""Programs compiled for a GPU by XLA's CUDA compiler, on a machine that has none."""
