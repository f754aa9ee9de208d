"""Plain tables become text, HTML, LaTeX and plots. It knows nothing of weights."""
