"""The exponential and the logarithm of a vector, to a few units in the last place."""

import math

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.simd.vector import Vector, merge_bits, shift_bits, where

# exp is 0 below this: products of what is left stay clear of denormals, which are very slow.
EXP_CUTOFF = -600.0

_LN2_HIGH = 0.693145751953125  # few enough bits that whole multiples of it are exact
_LN2_LOW = 1.4286068203094173e-06
_TWO_52 = 2.0**52  # adding it leaves a number's whole part in the lowest bits
# (e**r - 1 - r) / r**2 for |r| < ln(2) / 2, interpolated at Chebyshev's points: good to 2e-17.
_EXP = (
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662413,
    0.008333333333330062,
    0.0013888888917213717,
    0.00019841269863053618,
    2.4801521295954376e-05,
    2.7557268459997064e-06,
    2.7620088445409746e-07,
    2.510038549551032e-08,
)
_ATANH = tuple(2 / (2 * power + 1) for power in range(10))


@inlined
def exp(x: Vector) -> Vector:
    """Compute e**x for x below 709. NaN and anything below `EXP_CUTOFF` give 0."""
    rounded = x * (1 / math.log(2)) + (_TWO_52 + 1023)
    exponent = rounded - (_TWO_52 + 1023)
    r = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    c, r2 = _EXP, r * r  # Estrin's scheme, in which few operations wait for each other
    r4 = r2 * r2
    low = r2 * (r * c[1] + c[0]) + r
    middle = r2 * (r * c[5] + c[4]) + (r * c[3] + c[2])
    high = r2 * (r * c[9] + c[8]) + (r * c[7] + c[6])
    power = shift_bits(rounded, 52)
    return where(x > EXP_CUTOFF, ((high * r4 + middle) * r4 + low) * power + power, 0.0)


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
