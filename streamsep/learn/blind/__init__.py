"""Blind separation of sources that were never heard alone."""
