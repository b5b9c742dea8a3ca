"""Risk curves, their tests, and what is derived from them."""
