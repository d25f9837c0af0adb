"""The papers' learning functions, batches and variances: arrays in, arrays out."""
