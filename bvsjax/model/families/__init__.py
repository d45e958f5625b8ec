"""The distributions of the response. `table` lists them."""
