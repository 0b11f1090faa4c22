"""The kinds of Gibbs update, one to a file behind `protocols.Update`, and the sweep that runs them."""
