"""The tube constraints, written once for every program that needs them."""
