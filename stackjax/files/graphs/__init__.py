"""Graph formats, and the one `Graph` that they all become."""
