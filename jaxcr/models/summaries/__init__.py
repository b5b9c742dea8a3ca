"""Tables that describe a cohort, or set fits side by side."""
