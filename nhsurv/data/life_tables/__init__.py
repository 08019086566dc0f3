"""`LifeTable`, and the population's mortality as subjects age."""
