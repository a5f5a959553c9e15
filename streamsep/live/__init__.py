"""Sound cards: devices, the session and its recorder."""
