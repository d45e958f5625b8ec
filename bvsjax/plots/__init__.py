"""Private: the plots of a result. Matplotlib is loaded only when one is asked for."""
