"""Renders scenes whose sources and turns are known."""
