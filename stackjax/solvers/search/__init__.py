"""The search for the move at which the two replies agree, step after step."""
