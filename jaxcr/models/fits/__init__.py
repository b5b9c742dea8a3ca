"""What every regression model's result offers."""
