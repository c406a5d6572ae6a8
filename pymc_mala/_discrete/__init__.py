"""Discrete variables: their supports, terms and values, and which elements are independent."""
