"""What the methods stand on: the rules that they share, and their place in xsdba."""
