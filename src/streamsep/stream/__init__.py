"""Private: the STFT, the window, the learner and the renderers."""
