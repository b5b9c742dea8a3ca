"""What a fitted mixture checks of itself, and how it says so."""
