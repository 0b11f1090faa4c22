"""The part of the trust suite that no threshold was chosen on."""

from benchmarks.trust_cases import Maker

HELD_BACK: dict[str, Maker] = {}
