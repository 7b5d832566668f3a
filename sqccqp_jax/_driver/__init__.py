"""What every front end shares: checking the input, running a method, and differentiating its result."""
