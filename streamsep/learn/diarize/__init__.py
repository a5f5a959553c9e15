"""Speaker diarization: who is there, and who speaks when."""
