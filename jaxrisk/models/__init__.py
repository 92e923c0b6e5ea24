"""Random vectors of losses, built from distributions."""
