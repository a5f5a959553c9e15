"""Before any analysis: framing, channel roles, the noise, and dereverberation."""
