"""Copulas from raw columns, whose margins are unknown."""
