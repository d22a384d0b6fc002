"""A posterior in; estimates, scenarios, validation, figures and the report out."""
