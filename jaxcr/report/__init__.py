"""Text, HTML, plots and the command line."""
