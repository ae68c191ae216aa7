"""One call for any method, on one variable or on several."""
