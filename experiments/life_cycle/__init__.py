"""The life-cycle example, judged against a finite-difference solution of its HJB equation."""
