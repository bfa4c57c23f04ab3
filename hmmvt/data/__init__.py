"""Whatever the caller passes as data, checked and in one form."""
