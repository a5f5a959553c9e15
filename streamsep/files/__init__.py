"""Reading, writing, one recording's run, and batches."""
