"""Reinsurance terms, on each claim or on a model's total."""
