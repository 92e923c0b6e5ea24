"""How traced code is run: in stages, by NumPy or by XLA, and kept on disk between runs."""
