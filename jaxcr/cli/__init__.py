"""The command line: the only room on top of everything."""
