"""Automatic conditionals: the plan, generated features and the search for a fit."""
