"""What a run of a diffusion cannot show by itself: an infinite SCGF, a bias from dt, a well."""
