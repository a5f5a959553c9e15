"""The HTML page about a separation."""
