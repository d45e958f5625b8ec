"""Checks that the family and the prior suit the data. Each gives warnings, and changes nothing."""
