"""This study tests the regressions on a Gaussian mixture with four modes, whose conditionals are known."""
