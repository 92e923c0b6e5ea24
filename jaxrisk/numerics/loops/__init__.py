"""Loops over many like things, in bounded compile time and memory."""
