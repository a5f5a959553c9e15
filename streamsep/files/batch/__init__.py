"""Separates many recordings."""
