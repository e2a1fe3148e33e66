"""The model of section 2 of the paper. `objective` lists where each equation stands."""
