"""Epidemic models in which people react to risk."""
