"""How an expectation is computed: what a method is, and a folder for each family."""
