"""This package learns conditionals unaided: it plans the sweep, generates features and searches for a fit."""
