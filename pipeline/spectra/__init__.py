"""Three questions in order: which line (`line`), where is its signal (`signal`), and what is the noise (`noise`)."""
