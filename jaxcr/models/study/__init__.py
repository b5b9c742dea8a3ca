"""What every analysis starts from."""
