"""Host-side drivers: they check arguments, schedule compiled steps and build results."""
