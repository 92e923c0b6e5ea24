"""Losses that are made from others: under terms, shifted or stressed."""
