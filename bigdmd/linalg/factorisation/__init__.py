"""QR factorisations and SVDs of matrices that do not fit in memory."""
