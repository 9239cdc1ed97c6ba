"""What a fit leaves: one interface, its combinators, and how they are saved and asked."""
