"""The table of adjustment factors that ECDFm and the delta changes share."""
