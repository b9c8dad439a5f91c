"""Arguments, files and optional imports: what every other package uses."""
