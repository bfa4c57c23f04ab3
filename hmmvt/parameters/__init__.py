"""What families and chains have in common: named parameters, each in a domain."""
