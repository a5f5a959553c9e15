"""What each stretch of audio shows: TDOA, voicing, speaker embedding and spatial signature."""
