"""What a pixel's fit takes from the fits around it: starting values, spatial priors and the numbers of components."""
