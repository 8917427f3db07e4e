"""The clock, the turns that candidates take, and the sweeps and duels that are made of them."""
