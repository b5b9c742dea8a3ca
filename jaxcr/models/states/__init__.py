"""Several states: their probabilities, with and without a model."""
