"""The CDF transform."""
