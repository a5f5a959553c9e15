"""What each input channel is: a microphone, a direct feed, or something to leave out."""
