"""Audio in time: settings, transforms, the learner's schedule, and the Separator."""
