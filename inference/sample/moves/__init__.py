"""The transitions that a sweep is made of."""
