"""From an objective to its minimum, as a stage with replicates and derivatives."""
