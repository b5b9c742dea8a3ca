"""Text, HTML and plots, from plain tables."""
