"""Equilibria and their derivatives, and the steady state. docs/architecture.md says where to start."""
