"""The learner: from frames of audio to a spatial model. `_pipeline.py` gives the order."""
