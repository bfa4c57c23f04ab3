"""Chains in the forms that the kernels take. Each kind of operator brings its own recursions."""
