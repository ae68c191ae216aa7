"""Layer 2: one small module per method, on one base class that talks to xsdba."""
