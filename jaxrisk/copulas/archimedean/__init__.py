"""Archimedean copulas, flat and nested: generators, densities and draws."""
