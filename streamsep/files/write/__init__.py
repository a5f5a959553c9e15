"""Writes tracks, turns and timecode."""
