"""Figures. Each is one function that returns a matplotlib `Figure`, and leaves pyplot alone."""
