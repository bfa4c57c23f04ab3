"""The process's surroundings: threads, files, progress bars and optional packages."""
