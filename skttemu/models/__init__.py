"""The final estimators, one to a file. Files with a leading underscore hold their parts."""
