"""Compiled loops: arrays in, arrays out. `lanes` describes the layout that they share."""
