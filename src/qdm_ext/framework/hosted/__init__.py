"""xsdba's own univariate methods, with the preparation of inputs and the shared rules that ours have."""
