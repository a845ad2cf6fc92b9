"""Studies that redraw the papers' figures as plots and CSV."""
