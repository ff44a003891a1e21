"""Assembling a game from a graph, opinions and a choice of leaders."""
