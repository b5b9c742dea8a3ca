"""What every model predicts through, whether it was fitted or loaded."""
