"""The `hmmvt` command."""
