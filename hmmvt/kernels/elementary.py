"""The exponential and the logarithm of a vector, to a few units in the last place."""

import math

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.vector import Vector, merge_bits, shift_bits, where

# exp is 0 below this: products of what is left stay clear of denormals, which are very slow.
EXP_CUTOFF = -600.0

_LN2_HIGH = 0.693145751953125  # few enough bits that whole multiples of it are exact
_LN2_LOW = 1.4286068203094173e-06
_TWO_52 = 2.0**52  # adding it leaves a number's whole part in the lowest bits
_EXP = tuple(1 / math.factorial(power) for power in range(14))
_ATANH = tuple(2 / (2 * power + 1) for power in range(10))


@inlined
def exp(x: Vector) -> Vector:
    """Compute e**x for x below 709. NaN and anything below `EXP_CUTOFF` give 0."""
    rounded = x * (1 / math.log(2)) + (_TWO_52 + 1023)
    exponent = rounded - (_TWO_52 + 1023)
    r = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    # Taylor's series, grouped by Estrin's scheme so that few operations wait for each other.
    c, r2 = _EXP, r * r
    r4 = r2 * r2
    low = (r * c[3] + c[2]) + r2 * (r * c[5] + c[4])
    middle = (r * c[7] + c[6]) + r2 * (r * c[9] + c[8])
    high = (r * c[11] + c[10]) + r2 * c[12]
    series = (r + r2 * (low + r4 * (middle + r4 * high))) + 1.0
    return where(x > EXP_CUTOFF, series * shift_bits(rounded, 52), 0.0)


@inlined
def log(x: Vector) -> Vector:
    """Compute the logarithm of x, which is 0 or a positive normal number."""
    # x = 2**exponent * m, with m within a factor sqrt(2) of 1.
    biased = merge_bits(shift_bits(x * math.sqrt(2), -52), _TWO_52)
    exponent = biased - (_TWO_52 + 1023)
    unit = shift_bits(biased, 52)
    s = (x - unit) / (x + unit)
    c, s2 = _ATANH, s * s
    s4 = s2 * s2
    low = (s2 * c[1] + c[0]) + s4 * (s2 * c[3] + c[2])
    high = (s2 * c[5] + c[4]) + s4 * ((s2 * c[7] + c[6]) + s4 * (s2 * c[9] + c[8]))
    return where(x > 0.0, exponent * math.log(2) + s * (low + (s4 * s4) * high), -math.inf)
