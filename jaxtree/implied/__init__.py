"""From market data to a distribution: Schyns, Crama and Hübner."""
