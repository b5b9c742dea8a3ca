"""Treatment effects from observational data: weighting, matching and balance."""
