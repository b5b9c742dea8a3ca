"""The bootstrap, the jackknife and cross-validation of any stage."""
