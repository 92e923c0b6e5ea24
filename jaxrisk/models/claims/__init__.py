"""Observed claims, by policy."""
