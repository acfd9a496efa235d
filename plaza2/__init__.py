"""SDK for Moscow Exchange's derivatives market (SPECTRA) over CGate."""
