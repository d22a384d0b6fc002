"""The simulator: policies on a fitted model, in a browser."""
