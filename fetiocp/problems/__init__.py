"""Problems written in UFL, and everything that differentiation derives from them."""
