"""Best replies, the equilibrium between them, and its derivatives."""
