"""Where chains start, and what they learn as they go."""
