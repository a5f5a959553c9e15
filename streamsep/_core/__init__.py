"""The C core, as Python objects. Nothing outside this package touches cffi."""
