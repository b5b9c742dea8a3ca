"""Any table as a DataFrame of plain columns."""
