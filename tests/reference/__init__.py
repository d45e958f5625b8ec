"""What the tests take for the truth. None of it shares code with the package."""
