"""The exact limit for chains of two states."""
