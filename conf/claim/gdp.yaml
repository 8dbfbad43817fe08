# mu-GDP.
kind: gdp
mu: ???  # smaller is more private
