"""Coordinates and approximations in which a posterior is nearly normal."""
