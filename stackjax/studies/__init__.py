"""Monte-Carlo studies and their store."""
