"""The methods. They work on a `System` and never see a matrix."""
