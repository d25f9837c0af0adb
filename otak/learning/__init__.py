"""Learning functions, batch selection and error estimates: arrays in, arrays out."""
