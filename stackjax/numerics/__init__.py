"""Numerical methods that know nothing of the game."""
