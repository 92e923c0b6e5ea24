"""Short studies, each run as `python -m experiments.NAME`."""
