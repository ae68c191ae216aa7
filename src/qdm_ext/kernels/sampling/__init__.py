"""From a block of cells to samples: their order, quantiles, ranks, means and dry days."""
