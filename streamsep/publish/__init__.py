"""What is made of finished tracks: a mix, and a transcript."""
