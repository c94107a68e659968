"""`BinauralMixture`: the search over directions, EM and Gibbs sampling."""
