"""Checks of the method: recovery of known parameters, held-out data, sensitivity and surveys."""
