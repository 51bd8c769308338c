"""Time stepping. The only part of the package that imports diffrax."""
