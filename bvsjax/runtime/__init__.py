"""Private: the one runner. Only this layer knows about chains, devices and stopping."""
