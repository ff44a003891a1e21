"""Numerical methods, which know no game and no machine."""
