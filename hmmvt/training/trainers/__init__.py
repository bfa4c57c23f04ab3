"""One step of each training method."""
