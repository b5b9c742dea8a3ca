"""Partial likelihoods, baseline hazards and predicted risks of Cox and Fine–Gray models."""
