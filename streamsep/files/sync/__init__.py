"""Puts separate recorders on one clock."""
