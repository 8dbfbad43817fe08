"""Records of any form: their fields, what each column has held, and the words that they contain."""
