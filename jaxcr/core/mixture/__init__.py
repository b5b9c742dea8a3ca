"""The mixture's likelihood, and the distributions of time given cause."""
