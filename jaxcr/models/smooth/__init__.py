"""What the models with smooth curves share: their choices by cause, hazard ratios and plots."""
