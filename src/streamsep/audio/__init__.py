"""Private: files, pipes and devices."""
