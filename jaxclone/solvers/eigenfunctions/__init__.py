"""The methods of Whiteley and Kantas: eigenfunctions, optimal control and tail probabilities."""
