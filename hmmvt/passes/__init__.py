"""One pass over the data, wherever they lie.

A source is cut into blocks that fit in memory, a block into tiles that threads share, and a tile
into stretches that fill the vector lanes. `seams` makes the cuts exact at the upper two levels,
as `kernels.sweep` does at the lowest.
"""
