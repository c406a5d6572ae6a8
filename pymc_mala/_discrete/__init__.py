"""Discrete variables: their supports, their terms, and which of their elements are independent."""
