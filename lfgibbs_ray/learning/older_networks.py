"""The first two releases stored their regressions' networks in another form, which this module evaluates.

Those networks have a SiLU activation, and keep their biases and their linear bypass apart from the weights.
"""

from scipy import special

from lfgibbs_ray.arrays import Array, Arrays
from lfgibbs_ray.errors import Error


def older_outputs(network: Arrays, x: Array) -> Array:
    """Return the outputs at `x`, shaped (rows, inputs). Both may be stacked by fit."""
    (inputs, width), outputs = network["w1"].shape[-2:], network["b3"].shape[-1]
    shapes = {"w1": (x.shape[-1], width), "w2": (width, width), "w3": (width, outputs)}
    shapes |= {"b1": (1, width), "b2": (1, width), "b3": (1, outputs), "bypass": (inputs, outputs)}
    if any(network[name].shape != x.shape[:-2] + shape for name, shape in shapes.items()):
        raise Error("A stored network is damaged, or does not suit its features. Use a new store.")
    hidden = x = x.astype("float32")
    for layer in "12":
        hidden = hidden @ network[f"w{layer}"] + network[f"b{layer}"]
        hidden = hidden * special.expit(hidden)
    return hidden @ network["w3"] + network["b3"] + x @ network["bypass"]
