"""How a user states a model and an observable."""
