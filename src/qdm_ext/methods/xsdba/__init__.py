"""xsdba's own univariate methods, run through our pipeline."""
