"""This executor runs on Ray. No other package imports Ray."""
