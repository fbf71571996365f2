"""The search for small budgets: a Gaussian process picks among draws from around the elite."""
