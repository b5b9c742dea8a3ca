"""The accuracy of predicted risks."""
