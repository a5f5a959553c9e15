"""What is learned from a stream: the window, the chain of algorithms, the saved state."""
