"""Terms that are sums over points, which FFCx cannot compile as it needs its points in advance."""
