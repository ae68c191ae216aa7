"""The rules that hold for all methods. Each is one named thing, with its reason and its parameters."""
