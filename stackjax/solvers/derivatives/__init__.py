"""Derivatives of equilibria that are already found."""
