"""Archimedean copulas: generators, trees, densities, draws, and mixtures over frailties."""
