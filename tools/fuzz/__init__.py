"""Coverage-guided fuzzing of every parser that occnet has of its own."""
