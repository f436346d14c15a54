"""The file format, and safe reading and writing."""
