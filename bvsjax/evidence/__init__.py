"""Private: one model's Bayes factor, under the priors that give it in closed form or nearly so."""
