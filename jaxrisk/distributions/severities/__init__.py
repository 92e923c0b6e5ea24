"""Continuous laws of claim sizes."""
