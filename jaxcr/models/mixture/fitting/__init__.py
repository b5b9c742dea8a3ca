"""The search for the mixture's maximum, in the fit and in its replicates."""
