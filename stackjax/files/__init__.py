"""Reading networks and opinions as people have them, and storing results."""
