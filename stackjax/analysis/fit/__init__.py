"""The parts of `fit`: its data, its two models, the search, and the errors."""
