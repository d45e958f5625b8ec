"""Private: the one runner of Markov chains. Only it knows about batching and stopping."""
