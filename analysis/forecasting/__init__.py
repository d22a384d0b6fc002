"""What a fitted model says of the future, and of scenarios. `hubs` forecasts without a fit."""
