"""Files in, a checked `Panel` out."""
