"""The files that `lowl prepare` reads and writes."""
