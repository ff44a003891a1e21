"""The entry points that solve a game, over `replies`, `search` and `derivatives`."""
