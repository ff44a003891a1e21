"""The linear systems behind a steady state."""
