"""Each model joins checked data, a function from the core, and inference."""
