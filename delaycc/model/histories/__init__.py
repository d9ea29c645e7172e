"""The states before a simulation starts, in every form that a user may give them."""
