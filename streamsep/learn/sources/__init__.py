"""How to part sources that all sound at once: the window, ILRMA and FastMNMF."""
