"""What only a whole recording can tell: how its channels relate, and so how to separate it."""
