"""The model of censoring, and the weights that every analysis takes from it."""
