"""A model as a file, with no row of its data. docs/saved-models.md defines the format."""
