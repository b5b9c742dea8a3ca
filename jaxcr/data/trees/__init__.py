"""A formula's terms as trees of plain data, which a saved model holds in place of code."""
