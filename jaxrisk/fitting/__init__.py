"""Likelihoods, and their maximisation."""
