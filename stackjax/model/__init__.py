"""The game: networks, parameters, dynamics, costs and results. Nothing here solves anything."""
