"""The published estimators, one method a module."""
