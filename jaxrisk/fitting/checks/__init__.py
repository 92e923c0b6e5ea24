"""Choosing among fits, and testing one."""
