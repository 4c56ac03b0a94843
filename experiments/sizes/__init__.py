"""How time and memory grow with the assets, the factors and the anchors."""
