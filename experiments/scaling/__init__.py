"""How a run scales with actors and anchors, measured on an embedded Ray and projected to a large cluster."""
