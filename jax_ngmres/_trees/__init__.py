"""Users' pytrees as real vectors, and the algebra on those."""
