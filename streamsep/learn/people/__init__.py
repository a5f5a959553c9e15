"""Who sounds when: cues, people, close tracks, turns."""
