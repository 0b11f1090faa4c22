"""This module has exp, log and the normal tail in single precision, in forms that loops can vectorise.

Numba's versions call the C library one value at a time. The polynomials are those of Cephes, and of Numerical
Recipes for the tail. Each is accurate to a few units in the last place.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, register_jitable

F = np.float32
# No flag here lets the compiler assume that values are finite.
OPTIONS: dict[str, Any] = {"fastmath": {"contract", "arcp", "nsz"}, "error_model": "numpy"}
inlined = register_jitable(forceinline=True, **OPTIONS)


def _reinterpretation(source: Any, target: Any) -> Any:
    @intrinsic
    def reinterpret(_: Any, value: Any) -> Any:
        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), code

    return reinterpret


_as_float, _as_bits = (
    _reinterpretation(numba.int32, numba.float32),
    _reinterpretation(numba.float32, numba.int32),
)


@inlined
def exp(x: Any) -> Any:
    """Return exp(x), with x clipped so that the result is neither infinite nor denormal, which is slow."""
    x = min(max(x, F(-60)), F(80))
    power = np.floor(x * F(1.44269504) + F(0.5))
    r = x - power * F(0.693359375) + power * F(2.12194440e-4)
    p = ((F(1.9875691500e-4) * r + F(1.3981999507e-3)) * r + F(8.3334519073e-3)) * r + F(4.1665795894e-2)
    p = ((p * r + F(1.6666665459e-1)) * r + F(0.5)) * r * r + r + F(1)
    return p * _as_float(np.int32((np.int32(power) + 127) << 23))


@inlined
def log(x: Any) -> Any:
    """Return the logarithm of a positive number."""
    bits = np.int32(_as_bits(x) - 0x3F3504F3)  # These are the bits of √½, so the mantissa lies near 1.
    m = _as_float(np.int32((bits & 0x7FFFFF) + 0x3F3504F3))
    s = (m - F(1)) / (m + F(1))
    t = s * s
    series = (((F(2 / 9) * t + F(2 / 7)) * t + F(0.4)) * t + F(2 / 3)) * t + F(2)
    return s * series + F(np.int32(bits >> 23)) * F(0.69314718056)


@inlined
def asinh(x: Any) -> Any:
    size = log(abs(x) + np.sqrt(x * x + F(1)))
    return size if x > 0 else -size


@inlined
def log_tail(z: Any) -> Any:
    """Return log P(Z > z) for a standard normal Z and z ≥ 0."""
    t = F(1) / (F(1) + F(0.35355339) * z)
    p = (((F(0.17087277) * t - F(0.82215223)) * t + F(1.48851587)) * t - F(1.13520398)) * t + F(0.27886807)
    p = (((p * t - F(0.18628806)) * t + F(0.09678418)) * t + F(0.37409196)) * t + F(1.00002368)
    return log(F(0.5) * t) - F(0.5) * z * z + p * t - F(1.26551223)
